package disktest

import (
	"context"
	"errors"
	"math"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

// Ceph serves the directory from at dir, and counts inodes as CephFS does: so
// many objects in all, and -1 free.
func Ceph(t *testing.T, from, dir string, objects uint64) {
	t.Helper()
	mountPoint(t, dir)
	must(t, os.MkdirAll(from, 0o755))
	root, err := fs.NewLoopbackRoot(from)
	must(t, err)
	server, err := fs.Mount(dir, &cephRoot{root.(*fs.LoopbackNode), objects}, &fs.Options{MountOptions: fuse.MountOptions{DirectMountStrict: true}})
	must(t, err)
	t.Cleanup(func() { must(t, server.Unmount()) })
}

type cephRoot struct {
	*fs.LoopbackNode
	objects uint64
}

func (r *cephRoot) Statfs(ctx context.Context, out *fuse.StatfsOut) syscall.Errno {
	errno := r.LoopbackNode.Statfs(ctx, out)
	out.Files, out.Ffree = r.objects, math.MaxUint64
	return errno
}

// ExFAT mounts a new exFAT at dir, through FUSE.
func ExFAT(t *testing.T, dir string, bytes int64) {
	t.Helper()
	image := t.TempDir() + "/image"
	must(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, bytes)))
	Run(t, "mkfs.exfat", image)
	mountPoint(t, dir)
	out, err := exec.Command("losetup", "--find", "--show", image).Output()
	must(t, err)
	device := strings.TrimSpace(string(out))
	defer Run(t, "losetup", "--detach", device) // which waits for the unmount
	Run(t, "mount.exfat-fuse", device, dir)
}
