package installed

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/systemd"
)

// disk1 is a directory on a mount, disk2 a whole mount that comes and goes, and
// the third has a name that a unit must quote.
const serviceConfig = `
[[vat]]
name = "disk1"
path = "/srv/disk1/vat"
[[vat]]
name = "disk2"
path = "/srv/disk2"
[[vat]]
name = "odd"
path = '/home/a "b" 50%\c'
capacity = "1MiB"
[[class]]
name = "video"
vats = ["disk1"]
curve = { shape = "exponential", initial = 50, half_life = "1h" }
[[class]]
name = "logs"
vats = ["disk2"]
curve = { shape = "constant", initial = 50 }
[[class]]
name = "odd"
vats = ["odd"]
curve = { shape = "constant", initial = 50 }
`

const (
	asWriter = "setpriv --reuid=writer --regid=writer --init-groups "
	mainPID  = "systemctl show --value -p MainPID vatd"
)

func TestUnderSystemd(t *testing.T) {
	if testing.Short() {
		sh(t, packaging, `for script in *.sh; do sh -n "$script"; done`)
		return
	}
	if needs(t, "systemd-nspawn", "debootstrap", "apt-get", "nsenter", "unshare"); os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	c := boot(t, filepath.Dir(deb(t)))
	for _, step := range []struct {
		name string
		run  func(*testing.T, *container)
	}{
		{"install", install}, {"write until files are deleted", fill}, {"disks come and go", remount}, {"the sandbox allows the rest", sandbox}, {"reload", reload},
		{"restart under writers", restart}, {"mount", mountUnit}, {"watchdog", watchdog}, {"mistakes are explained", mistakes}, {"upgrade and remove", upgradeAndRemove},
	} {
		if !t.Run(step.name, func(t *testing.T) { step.run(t, &container{t, c.init}) }) {
			return
		}
	}
}

func install(t *testing.T, c *container) {
	c.run("dpkg -i /mnt/vatd_*.deb")
	if out := c.run("systemd-analyze verify --man=no vatd.service vatd.socket"); out != "" {
		t.Error(out)
	}
	// /disk2 stands for a device, which keeps its files while it is not mounted.
	c.run(`useradd -G vatd-writers writer
		mkdir /srv/disk1 /srv/disk2 /disk2
		mount -t tmpfs -o size=8M disk1 /srv/disk1
		mount -t tmpfs -o size=8M disk2 /disk2
		mount --bind /disk2 /srv/disk2
		cp /etc/vatd/vatd.toml /tmp/other.toml
		printf '[[vat]]\nname = "x"\npath = "/tmp/x"\n[[class]]\nname = "c"\ncurve = { shape = "constant", initial = 1 }' >>/tmp/other.toml
		vatd init --config /tmp/other.toml
		cat >>/etc/vatd/vatd.toml <<'END'` + serviceConfig + `END
		vatd init --dry-run
		test ! -e /etc/systemd/system/vatd.service.d`)
	contains(t, c.run("vatd init"), "systemctl enable --now vatd")
	if out := c.run("systemd-analyze verify --man=no vatd.service"); out != "" {
		t.Error(out)
	}
	c.run("umount /srv/disk2; systemctl enable --now vatd")
	c.await("systemctl show -p StatusText vatd | grep -F '2 of 3 vats ok (disk2 is missing)'")
	contains(t, c.run("systemctl show -p After vatd"), "srv-disk1.mount")
	contains(t, c.run("grep CapEff /proc/$("+mainPID+")/status; stat -c %U /proc/$("+mainPID+")"), "000000001000000b", "vatd")
	// Even root, in the service's view, can write nowhere else.
	contains(t, c.run("nsenter -t $("+mainPID+") -m touch /etc/x /srv/x 2>&1 | grep -c Read-only"), "2")
}

// entries reads the journal. The service's fields are all text here.
func entries(c *container, matches string) (found []map[string]string) {
	c.t.Helper()
	for line := range strings.Lines(c.run("journalctl -q -o json " + matches)) {
		var entry map[string]string
		rig.Must(c.t, json.Unmarshal([]byte(line), &entry))
		found = append(found, entry)
	}
	return found
}

func fill(t *testing.T, c *container) {
	c.run(asWriter + `sh -ec '
		echo x | vatctl put odd x
		umask 077
		for i in $(seq 10 21); do
			head -c 500000 /dev/zero >"$(vatctl place video --size 500000)/placed$i"
			head -c 500000 /dev/zero | vatctl put video put$i
		done
		vatctl get video put21 | cmp - /srv/disk1/vat/video/placed21'`)
	contains(t, c.run("cd /srv/disk1/vat/video; test ! -e placed10; test ! -e put10; stat -c '%U %G %a' put21"), "writer vatd-writers 640")
	c.run("vatctl epoch")
	seen := map[string]map[string]string{}
	await(t, "the journal has the deletions and the epoch", func() bool {
		for _, entry := range entries(c, "VAT=disk1") {
			seen[entry["EVENT"]] = entry
		}
		return seen["deleted"] != nil && seen["vat-epoch"] != nil && seen["vat-epoch"]["FILES"] != "0"
	})
	if e := seen["deleted"]; e["MESSAGE_ID"] != systemd.MessageID("deleted") || e["PRIORITY"] != "6" || e["BYTES"] == "" || e["_SYSTEMD_UNIT"] != "vatd.service" {
		t.Errorf("the deletions' entry is %v", e)
	}
	if e := seen["vat-epoch"]; e["EPOCH"] == "" || e["WATERLINE"] == "" || e["READ_LOAD"] == "" {
		t.Errorf("the epoch's entry is %v", e)
	}
	contains(t, c.run("journalctl -x EVENT=deleted"), "Subject: Files were deleted from vat disk1")
}

func remount(t *testing.T, c *container) {
	const closed = "vatctl health | grep 'vat disk2 is missing'"
	c.run("mount --bind /disk2 /srv/disk2")
	c.await("vatctl health")
	c.run("echo 1 | " + asWriter + "vatctl put logs one; test -e /disk2/logs/one")
	c.await("umount /srv/disk2")
	c.await(closed)
	c.run("mount --bind /disk2 /srv/disk2")
	c.await("vatctl health")
	var alerts []string
	for _, entry := range entries(c, "VAT=disk2 ALERT=vat-closed") {
		alerts = append(alerts, entry["EVENT"]+" "+entry["PRIORITY"])
	}
	contains(t, strings.Join(alerts, ", "), "vat-closed 3, alert-ended 5, vat-closed 3")

	// The same for a disk that was there at the start, with the vat below its mount point.
	c.run("mkdir /disk1; mount --bind /srv/disk1 /disk1; systemctl restart vatd")
	c.await("umount /srv/disk1")
	c.await("vatctl health | grep 'vat disk1 is missing'")
	c.run("mount --bind /disk1 /srv/disk1")
	c.await("vatctl health")
	c.run("echo 1 | " + asWriter + "vatctl put video one; test -e /disk1/vat/video/one")
}

// sandbox tries what needs a system call, a capability or a path that the steps before did not.
func sandbox(t *testing.T, c *container) {
	// A lease tells that the cheapest file is open, and that the next is not. Its
	// writer does not ask, and the headroom has no room for a put too until vatd has caught up.
	c.run(`exec 3>/srv/disk1/vat/video/open; chown writer /srv/disk1/vat/video/open
		head -c 500000 /dev/zero >&3; touch -d '1 day ago' /srv/disk1/vat/video/open
		vatctl reclaim
		for i in 1 2 3; do head -c 500000 /dev/zero | vatctl put video more$i; done
		vatctl reclaim; test -e /srv/disk1/vat/video/open`)
	c.run(asWriter + `sh -ec 'echo moved | vatctl put odd d/f'
		sed -i 's/^vats = \["odd"\]/vats = ["odd", "disk2"]/; s/^#metrics_listen/metrics_listen/' /etc/vatd/vatd.toml
		systemctl restart vatd
		vatctl rescan
		vatctl drain odd --wait`)
	contains(t, c.run("cd /disk2/odd; stat -c '%U %G %a' d d/f"), "vatd vatd-writers 1775\nwriter vatd-writers 640")
	contains(t, c.run(`bash -ec 'exec 3<>/dev/tcp/127.0.0.1/7461; printf "GET /metrics HTTP/1.0\r\n\r\n" >&3; cat <&3'`),
		`vatd_vat_state{state="draining",vat="odd"} 1`, "process_open_fds")
	c.run("vatctl undrain odd; systemctl reset-failed vatd")
}

func reload(t *testing.T, c *container) {
	before := c.run(mainPID)
	c.run(`printf '[[class]]\nname = "new"\n' >>/etc/vatd/vatd.toml`)
	if _, err := c.try("systemctl reload vatd"); err == nil {
		t.Error("a faulty configuration was reloaded")
	}
	c.run(`echo 'curve = { shape = "constant", initial = 99 }' >>/etc/vatd/vatd.toml
		systemctl reload vatd
		vatctl place new
		kill -HUP ` + before)
	await(t, "both reloads are in the journal", func() bool { return len(entries(c, "EVENT=reloaded")) == 2 })
	c.await("systemctl is-active vatd | grep -x active")
	if after := c.run(mainPID); after != before {
		t.Errorf("process %s became %s", before, after)
	}
}

// mistakes adds a vat with no restart, and then restarts with a faulty configuration.
func mistakes(t *testing.T, c *container) {
	c.run(`cp /etc/vatd/vatd.toml /tmp/sound.toml
		printf '[[vat]]\nname = "new"\npath = "/srv/new"\ncapacity = "1MiB"\n' >>/etc/vatd/vatd.toml
		mkdir /srv/new; vatd init; systemctl reload vatd`)
	c.await(`vatctl status | grep "vat new.*sandbox.*systemctl restart vatd"`)
	c.run("systemctl reset-failed vatd; echo 'colour = 1' >>/etc/vatd/vatd.toml; systemctl restart vatd || true")
	contains(t, c.run("timeout 30 vatctl status 2>&1 || echo exit $?"), "cannot start", `unknown key "colour"`, "exit 4")
	contains(t, c.run(asWriter+"timeout 30 vatctl status 2>&1 || true"), "'journalctl -u vatd' says why")
	c.run("cp /tmp/sound.toml /etc/vatd/vatd.toml; vatd init; systemctl reset-failed vatd; systemctl restart vatd; vatctl status; systemctl reset-failed vatd")
}

func restart(t *testing.T, c *container) {
	// A put that is under way at the stop, and calls that come at any moment of it.
	c.run(`mkfifo /tmp/slow
		` + asWriter + `vatctl put logs slow </tmp/slow & slow=$!
		exec 3>/tmp/slow; echo begun >&3
		until ls /srv/disk2/.vatd/tmp | grep -q .; do kill -0 $slow; sleep 0.05; done
		` + asWriter + `sh -ec 'i=0; until [ -e /tmp/enough ]; do i=$((i+1)); vatctl place logs; echo x | vatctl put logs r$i; done' >/dev/null 3>&- & busy=$!
		systemctl restart vatd 3>&- & restart=$!
		until systemctl is-active vatd | grep -q deactivating; do kill -0 $restart; sleep 0.05; done
		echo ended >&3; exec 3>&-
		wait $slow; wait $restart
		touch /tmp/enough; wait $busy`)
	contains(t, c.run("vatctl get logs slow"), "begun\nended")
}

func watchdog(t *testing.T, c *container) {
	c.run(`printf '[Service]\nWatchdogSec=3s\nRestartSec=0\n' >/etc/systemd/system/vatd.service.d/quick.conf
		systemctl daemon-reload
		systemctl reset-failed vatd
		systemctl restart vatd`)
	const fed = "systemctl show --value -p WatchdogTimestampMonotonic vatd"
	before, first := c.run(mainPID), c.run(fed)
	await(t, "the watchdog is fed", func() bool { return c.run(fed) != first })
	c.run("kill -STOP " + before)
	c.await(`pid=$(` + mainPID + `); [ "$pid" != 0 ] && [ "$pid" != ` + before + ` ] && vatctl health`)
	contains(t, c.run("journalctl -u vatd _PID=1 + UNIT=vatd.service"), "Watchdog timeout")
	c.run("rm /etc/systemd/system/vatd.service.d/quick.conf")
}

func upgradeAndRemove(t *testing.T, c *container) {
	const (
		vats  = "find /srv/disk1 /srv/disk2 -type f -printf '%p %s %U %G %m %T@\n' | sort"
		state = "cksum /etc/vatd/vatd.toml; vatctl log --json"
	)
	c.run("vatctl reclaim")
	files, kept, before := c.run(vats), c.run(state), c.run(mainPID)
	contains(t, kept, "deleted")
	c.run(`dpkg-deb -R /mnt/vatd_*.deb /tmp/next
		sed -i 's/^Version: .*/Version: 9.9.0/' /tmp/next/DEBIAN/control
		dpkg-deb -Znone -b /tmp/next /tmp/next.deb
		dpkg -i /tmp/next.deb
		systemctl is-enabled vatd`)
	if after := c.run(mainPID); after == before || after == "0" {
		t.Errorf("the upgrade took process %s to %s", before, after)
	}
	if now := c.run(state); now != kept {
		t.Errorf("the upgrade changed\n%s\nto\n%s", kept, now)
	}
	c.run(`dpkg -r vatd
		test -e /etc/vatd/vatd.toml; test -e /var/lib/vatd/vatd.db; test ! -e /run/vatd/vatd.sock
		test -z "$(find /etc/systemd/system -type l -name 'vatd*')"
		dpkg -P vatd
		test ! -e /etc/vatd; test ! -e /var/lib/vatd; test ! -e /etc/systemd/system/vatd.service.d`)
	if now := c.run(vats); now != files {
		t.Errorf("removal changed the vats from\n%s\nto\n%s", files, now)
	}
}
