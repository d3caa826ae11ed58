package mounts

import (
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestASandboxIsNotBlamedOnTheDisk(t *testing.T) {
	const table = `1 0 8:1 / / ro,relatime shared:1 - ext4 /dev/sda1 rw,errors=remount-ro
11 1 8:17 / /srv/a ro,relatime - ext4 /dev/sdb1 ro
12 1 8:33 / /srv/b rw,relatime - ext4 /dev/sdc1 rw,emergency_ro
13 1 8:33 / /srv/c ro,relatime - ext4 /dev/sdc1 rw,emergency_ro
`
	t.Setenv("INVOCATION_ID", "1")
	for path, want := range map[string]string{"/srv/new": readOnlySandbox, "/srv/a": readOnlyFileSystem, "/srv/b": readOnlyFileSystem, "/srv/c/d": readOnlyFileSystem} {
		if got := parse(table).Of(path).WhyReadOnly(); got != want {
			t.Errorf("%s: %s", path, got)
		}
	}
}

func TestWhyRealMountsAreReadOnly(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("mounting needs root")
	}
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"); err != nil {
		t.Skip("cannot mount:", err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	for _, c := range []struct {
		flags            uintptr
		invocation, want string
	}{{unix.MS_BIND, "", readOnlyMount}, {unix.MS_BIND, "1", readOnlySandbox}, {0, "1", readOnlyFileSystem}} {
		t.Setenv("INVOCATION_ID", c.invocation)
		err := unix.Mount("", dir, "", unix.MS_REMOUNT|unix.MS_RDONLY|c.flags, "")
		if got := Read().Of(Resolve(dir)).WhyReadOnly(); err != nil || got != c.want {
			t.Errorf("%+v: %s (%v)", c, got, err)
		}
	}
}
