// Package disktest gives tests real file systems to break. Each such test runs
// in a process and a mount namespace of its own, so nothing that it mounts is
// seen by the machine or outlives it. Only tests import it.
package disktest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// insideEnv holds the name of the test that a process was started for.
const insideEnv = "VATD_TEST_INSIDE"

// AsRoot runs body in a private mount namespace, with the machine's root
// rights and the given programs.
func AsRoot(t *testing.T, programs []string, body func()) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip("needs " + program)
		}
	}
	rerun(t, &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS}, body)
}

// AsUser runs body in private user and mount namespaces, where anybody may mount
// a tmpfs and lower the limits in /proc/sys/user.
func AsUser(t *testing.T, body func()) {
	t.Helper()
	rerun(t, &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}}, body)
}

func rerun(t *testing.T, attr *syscall.SysProcAttr, body func()) {
	t.Helper()
	if os.Getenv(insideEnv) == t.Name() {
		if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
			t.Skipf("needs the right to mount in a namespace: %v", err)
		}
		body()
		return
	}
	// A process that is being started holds every file that its parent has open for
	// writing, and vatd spares such files. So only siblings run side by side.
	if strings.Contains(t.Name(), "/") {
		t.Parallel()
	}
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
	timeout := 4 * time.Minute
	if os.Getenv("VATD_LONG") != "" {
		timeout = time.Hour
	}
	cmd := exec.Command(os.Args[0], "-test.run="+pattern, "-test.v", "-test.timeout="+timeout.String(), fmt.Sprint("-test.short=", testing.Short()))
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), insideEnv+"="+t.Name(), "GORACE=atexit_sleep_ms=0"), attr
	cmd.WaitDelay = time.Second
	out, err := cmd.CombinedOutput()
	switch {
	case cmd.Process == nil:
		t.Skipf("needs namespaces of its own: %v", err)
	case err == nil && strings.Contains(string(out), "--- SKIP: "+t.Name()):
		t.Skip(string(regexp.MustCompile(`needs .*`).Find(out)))
	case err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()):
		t.Fatalf("in its namespace (%v):\n%s", err, out)
	}
	for _, line := range regexp.MustCompile(`(?m)^ +\w+_test\.go:\d+: .*`).FindAll(out, -1) {
		t.Logf("%s", line)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mustBeInside(t *testing.T) {
	t.Helper()
	if os.Getenv(insideEnv) == "" {
		t.Fatal("this is only for the body of AsRoot or AsUser")
	}
}

// Run runs a program, which must succeed.
func Run(t *testing.T, program string, args ...string) {
	t.Helper()
	if out, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		t.Fatalf("%s %q: %v: %s", program, args, err, out)
	}
}

// mountPoint makes dir, and has whatever is then mounted there let go at the end.
func mountPoint(t *testing.T, dir string) {
	t.Helper()
	mustBeInside(t)
	must(t, os.MkdirAll(dir, 0o755))
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }) // the test may have done so
}

// Tmpfs mounts a tmpfs with options such as "size=1m,nr_inodes=100".
func Tmpfs(t *testing.T, dir, options string) {
	t.Helper()
	mountPoint(t, dir)
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, options))
}

// Bind shows the directory from at dir too.
func Bind(t *testing.T, from, dir string) {
	t.Helper()
	mountPoint(t, dir)
	must(t, unix.Mount(from, dir, "", unix.MS_BIND, ""))
}

// Unmount unmounts dir as soon as nothing is busy on it.
func Unmount(t *testing.T, dir string) {
	t.Helper()
	retryBusy(t, func() error { return unix.Unmount(dir, 0) })
}

// Remount changes a mounted file system's flags and options.
func Remount(t *testing.T, dir string, flags uintptr, options string) {
	t.Helper()
	retryBusy(t, func() error { return unix.Mount("", dir, "", unix.MS_REMOUNT|flags, options) })
}

func retryBusy(t *testing.T, call func() error) {
	t.Helper()
	mustBeInside(t)
	err := call()
	for deadline := time.Now().Add(time.Minute); errors.Is(err, unix.EBUSY) && time.Now().Before(deadline); err = call() {
		time.Sleep(time.Millisecond)
	}
	must(t, err)
}

// An Image is a file system in a file.
type Image struct {
	t    *testing.T
	path string
}

// NewImage makes a file system of a kind that has a mkfs.KIND, in memory.
func NewImage(t *testing.T, kind string, bytes int64, mkfsOptions ...string) Image {
	t.Helper()
	dir := t.TempDir()
	Tmpfs(t, dir, "")
	image := Image{t, dir + "/image"}
	must(t, errors.Join(os.WriteFile(image.path, nil, 0o600), os.Truncate(image.path, bytes)))
	Run(t, "mkfs."+kind, append(mkfsOptions, "-q", image.path)...)
	return image
}

// Mount mounts the image through a loop device, which goes with the mount.
func (i Image) Mount(dir string, options ...string) {
	i.t.Helper()
	mountPoint(i.t, dir)
	Run(i.t, "mount", "--no-mtab", "-o", strings.Join(append(options, "loop"), ","), i.path, dir)
}

// Freeze makes every write to the image mounted at dir hang until thaw is called.
func Freeze(t *testing.T, dir string) (thaw func()) {
	t.Helper()
	mustBeMounted(t, dir)
	// No signal ends a process that waits on a frozen disk, so one in another
	// session thaws it after two minutes, whatever has become of the test.
	cmd := exec.Command("sh", "-c", `fsfreeze --freeze "$0" || exit; echo; timeout 120 cat; fsfreeze --unfreeze "$0"`, dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, errors.Join(err, cmd.Start()))
	thaw = sync.OnceFunc(func() { must(t, errors.Join(in.Close(), cmd.Wait())) })
	t.Cleanup(thaw)
	_, err = out.Read(make([]byte, 1))
	must(t, err)
	return thaw
}

// Kill shuts down the XFS mounted at dir, as a failing disk does: all I/O gives EIO.
func Kill(t *testing.T, dir string) {
	t.Helper()
	mustBeMounted(t, dir)
	Run(t, "xfs_io", "-x", "-c", "shutdown -f", dir)
}

// CutPower shuts down the ext4 or XFS mounted at dir without a flush of its log,
// so that the next mount finds only what had reached the disk.
func CutPower(t *testing.T, dir string) {
	t.Helper()
	mustBeMounted(t, dir)
	const shutdown, noLogFlush = 0x8004587d, 2 // FS_IOC_SHUTDOWN, which x/sys lacks
	file, err := os.Open(dir)
	must(t, err)
	must(t, errors.Join(unix.IoctlSetPointerInt(int(file.Fd()), shutdown, noLogFlush), file.Close()))
}

// Corrupt tells the ext4 mounted at dir that it has found an error in itself.
func Corrupt(t *testing.T, dir string) {
	t.Helper()
	device := mustBeMounted(t, dir)
	must(t, os.WriteFile("/sys/fs/ext4/"+device+"/trigger_fs_error", []byte("a test's"), 0))
}

// mustBeMounted keeps a failed mount from turning a test on the machine's own
// disk. It returns the name of dir's loop device.
func mustBeMounted(t *testing.T, dir string) string {
	t.Helper()
	mustBeInside(t)
	var st, above unix.Stat_t
	must(t, errors.Join(unix.Stat(dir, &st), unix.Stat(filepath.Dir(dir), &above)))
	link, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(st.Dev), unix.Minor(st.Dev)))
	if err != nil || st.Dev == above.Dev || !strings.HasPrefix(filepath.Base(link), "loop") {
		t.Fatalf("no image is mounted at %s (%v)", dir, err)
	}
	return filepath.Base(link)
}

// Fuse serves the directory from at dir through mergerfs, with no caching, and
// returns the server's process.
func Fuse(t *testing.T, from, dir string, options ...string) *os.Process {
	t.Helper()
	mountPoint(t, dir)
	var before, st unix.Stat_t
	must(t, errors.Join(os.MkdirAll(from, 0o755), unix.Stat(dir, &before)))
	options = append([]string{"use_ino,minfreespace=0,cache.files=off,cache.attr=0,cache.entry=0"}, options...)
	cmd := exec.Command("mergerfs", "-f", "-o", strings.Join(options, ","), from, dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() }) // it may have ended already
	retryBusy(t, func() error {
		if err := unix.Stat(dir, &st); err != nil || st.Dev != before.Dev {
			return err
		}
		return unix.EBUSY
	})
	return cmd.Process
}

// LimitInotify sets "watches" or "instances" for the test's own user namespace.
func LimitInotify(t *testing.T, what string, limit int) {
	t.Helper()
	mustBeInside(t)
	if ids, err := os.ReadFile("/proc/self/uid_map"); err != nil || !strings.HasSuffix(string(ids), " 1\n") {
		t.Fatal("this is only for the body of AsUser")
	}
	if err := os.WriteFile("/proc/sys/user/max_inotify_"+what, fmt.Append(nil, limit), 0); err != nil {
		t.Skipf("needs a writable /proc/sys/user: %v", err)
	}
}

// Allocate makes a file that takes up the given bytes, without writing them.
func Allocate(t *testing.T, path string, bytes int64) {
	t.Helper()
	file, err := os.Create(path)
	must(t, err)
	must(t, errors.Join(unix.Fallocate(int(file.Fd()), 0, 0, bytes), file.Close()))
}

// Fill writes to path until the file system takes no more.
func Fill(t *testing.T, path string) {
	t.Helper()
	mustBeInside(t)
	if Available(t, filepath.Dir(path)) > 1<<30 {
		t.Fatalf("%s is not on a test's file system", path)
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	must(t, err)
	defer file.Close()
	for _, size := range []int{1 << 20, 1 << 10} {
		for chunk := make([]byte, size); err == nil; {
			_, err = file.Write(chunk)
		}
		if errors.Is(err, unix.ENOSPC) {
			err = nil
		}
	}
	must(t, err)
}

// Available is what df shows as available.
func Available(t *testing.T, dir string) int64 {
	t.Helper()
	var st unix.Statfs_t
	must(t, unix.Statfs(dir, &st))
	return int64(st.Bavail * uint64(st.Frsize))
}
