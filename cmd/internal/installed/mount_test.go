package installed

import "testing"

func mountUnit(t *testing.T, c *container) {
	const unit = "vatd-mount@srv-pool.service"
	if out := c.run("systemd-analyze verify --man=no " + unit); out != "" {
		t.Error(out)
	}
	c.run("test -e /dev/fuse || mknod /dev/fuse c 10 229; systemctl start " + unit)
	// The writer's file stays open while the daemon restarts.
	c.run(asWriter + "mkdir /srv/pool/video/mounted; " + asWriter + "touch /srv/pool/video/mounted/f")
	c.run("exec 3>>/srv/pool/video/mounted/f; echo one >&3; systemctl restart vatd; echo two >&3")
	contains(t, c.run("cd /srv/disk1/vat/video/mounted; stat -c %U f; xargs <f"), "writer", "one two")
	contains(t, c.run("vatctl explain /srv/pool/video/mounted/f"), "disk1")

	c.run("systemctl kill --kill-whom=main -s KILL " + unit)
	c.await("test $(systemctl show --value -p NRestarts " + unit + ") = 1 && grep two /srv/pool/video/mounted/f")
	c.run("rm -r /srv/pool/video/mounted; systemctl stop " + unit + "; ! mountpoint /srv/pool")
}
