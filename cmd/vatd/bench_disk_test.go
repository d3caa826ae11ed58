package main

import (
	"flag"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

const benchInsideEnv = "VATD_BENCH_INSIDE"

// benchInPrivate returns only in a process with a mount namespace of its own, so
// that no mount is seen by the machine or outlives the benchmark. Elsewhere it
// runs the benchmark in such a process, which prints its own figures. It needs root.
func benchInPrivate(b *testing.B) {
	if os.Getenv(benchInsideEnv) != "" {
		return
	}
	_, parts, _ := strings.Cut(flag.Lookup("test.bench").Value.String(), "/")
	cmd := exec.Command(os.Args[0], "-test.run=^$", "-test.bench="+strings.TrimSuffix("^"+b.Name()+"$/"+parts, "/"), "-test.benchtime=1x")
	cmd.Env = append(os.Environ(), benchInsideEnv+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS} // which also makes every mount private
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	if err := cmd.Run(); cmd.Process == nil {
		b.Skipf("needs a mount namespace: %v", err)
	} else if err != nil {
		b.Fatal(err)
	}
	b.SkipNow() // which keeps this process from printing a figure of its own
}

// benchExt4 mounts a fresh ext4 on a loop device, and returns where. The image
// has no name, and bypasses the page cache of the disk that it is on.
func benchExt4(b *testing.B, size int64, mkfsOptions ...string) string {
	image, dir := b.TempDir()+"/image", b.TempDir()
	rig.Must(b, os.WriteFile(image, nil, 0o600))
	rig.Must(b, os.Truncate(image, size))
	benchCommand(b, exec.Command("mkfs.ext4", append(mkfsOptions, "-q", "-b", "4096", "-m", "0", image)...))
	attached := rig.Run(b, exec.Command("losetup", "--find", "--show", "--direct-io=on", image))
	if attached.Code != 0 {
		b.Fatal(attached.Stderr)
	}
	device := strings.TrimSpace(attached.Stdout)
	defer benchCommand(b, exec.Command("losetup", "--detach", device)) // it goes with the mount
	// noinit_itable: or the kernel would zero the inode tables beside the benchmark.
	rig.Must(b, unix.Mount(device, dir, "ext4", 0, "noinit_itable"))
	b.Cleanup(func() { rig.Must(b, unix.Unmount(dir, unix.MNT_DETACH)) })
	rig.Must(b, os.Remove(image))
	return dir
}

// benchDisk points $TMPDIR, where the trees and the daemon's state go, at the
// disk to be measured, and returns a folder there. Root gets a fresh file system
// unless $VATD_BENCH_DIR names a directory.
func benchDisk(b *testing.B) string {
	dir := os.Getenv("VATD_BENCH_DIR")
	fresh := dir == "" && os.Geteuid() == 0
	if fresh {
		benchNeeds(b, "mkfs.ext4", "losetup")
		benchInPrivate(b)
	}
	rig.Binary(b, "vatd")
	if fresh {
		dir = benchExt4(b, 32<<30, "-N", "4000000")
		b.Setenv("TMPDIR", dir)
		return dir
	} else if dir != "" {
		b.Setenv("TMPDIR", dir)
	}
	return b.TempDir()
}
