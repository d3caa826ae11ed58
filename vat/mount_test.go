package vat

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// inMountNamespace reports whether the test may mount. If not, it has run the test again where it may.
func inMountNamespace(t *testing.T) bool {
	const inside = "VATD_TEST_INSIDE"
	if os.Getenv(inside) != "" {
		return true
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
	cmd.Env = append(os.Environ(), inside+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}, GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}}
	if out, err := cmd.CombinedOutput(); cmd.Process == nil || strings.Contains(string(out), "--- SKIP") {
		t.Skipf("needs namespaces in which it may mount: %v %s", err, out)
	} else if err != nil {
		t.Fatalf("%v:\n%s", err, out)
	}
	return false
}

func TestBindMountsAreSeenBeforeLinux58(t *testing.T) {
	if !inMountNamespace(t) {
		return
	}
	statxCall = func(dir int, name string, flags, mask int, st *unix.Statx_t) error {
		err := unix.Statx(dir, name, flags, mask, st)
		st.Attributes &^= unix.STATX_ATTR_MOUNT_ROOT
		st.Attributes_mask &^= unix.STATX_ATTR_MOUNT_ROOT
		return err
	}
	for _, kind := range []string{"tmpfs", "ramfs"} { // only the first gives file handles
		dir := t.TempDir()
		if err := unix.Mount(kind, dir, kind, 0, ""); err != nil {
			t.Skip(err)
		}
		t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
		err := errors.Join(os.MkdirAll(dir+"/vat/c/bound", 0o755), os.Mkdir(dir+"/home", 0o755),
			os.WriteFile(dir+"/home/f", nil, 0o644), os.WriteFile(dir+"/vat/c/own", nil, 0o644), os.WriteFile(dir+"/vat/c/file", nil, 0o644),
			unix.Mount(dir+"/home", dir+"/vat/c/bound", "", unix.MS_BIND, ""), unix.Mount(dir+"/home/f", dir+"/vat/c/file", "", unix.MS_BIND, ""))
		v, openErr := Survey(dir + "/vat")
		if err != nil || openErr != nil {
			t.Fatal(err, openErr)
		}
		for path, want := range map[string]error{"c/own": nil, "c/bound/f": fs.ErrNotExist, "c/file": fs.ErrNotExist, "c/bound": fs.ErrNotExist} {
			var st unix.Stat_t
			if err := unix.Stat(dir+"/vat/"+path, &st); err != nil {
				t.Fatal(err)
			}
			_, statErr := v.Stat(path)
			_, removeErr := v.Remove(Victim{Path: path, Inode: st.Ino, Modified: st.Mtim.Nano(), Settled: true})
			if !errors.Is(statErr, want) || !errors.Is(removeErr, want) {
				t.Errorf("on %s, %s gives %v and %v, want %v", kind, path, statErr, removeErr, want)
			}
		}
		v.Close()
		if _, err := os.Stat(dir + "/home/f"); err != nil {
			t.Error(err)
		}
	}
}
