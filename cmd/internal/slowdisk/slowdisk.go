// Package slowdisk makes a block device that behaves like a plain hard disk without a cache: it serves one
// request at a time, and seeks unless a request begins where the last one ended. It is a loop device over a
// file in memory that FUSE serves, so the kernel's counters and the file system on it are real. Only benchmarks import it.
package slowdisk

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// The disk's figures.
const (
	Seek      = 10 * time.Millisecond
	Bandwidth = 100e6 // bytes a second
	size      = 4 << 30
)

const (
	// serveEnv holds the directory at which a process is to serve a disk. It must be a process of
	// its own: one that ended with writes to its own disk under way would wait for itself.
	serveEnv = "VATD_SLOW_DISK"
	// The server takes these on its input, and answers each with itself.
	goSlow, goFast = 's', 'f'
)

// A Disk is an ext4 on such a device, mounted at Dir. It starts without delays.
type Disk struct {
	Dir string

	t       testing.TB
	device  string
	orders  io.WriteCloser
	answers io.Reader
}

// New makes a disk. The caller is root, has a mount namespace of its own, and calls ServeIfAsked in its TestMain.
func New(t testing.TB) *Disk {
	t.Helper()
	d, served := &Disk{t: t, Dir: t.TempDir()}, t.TempDir()
	server := exec.Command(os.Args[0])
	server.Env, server.Stderr = append(os.Environ(), serveEnv+"="+served), os.Stderr
	var err error
	d.orders, err = server.StdinPipe()
	rig.Must(t, err)
	d.answers, err = server.StdoutPipe()
	rig.Must(t, err)
	rig.Must(t, server.Start())
	t.Cleanup(func() {
		rig.Must(t, d.orders.Close())
		rig.Must(t, server.Wait())
	})
	d.order(goFast)
	d.device = d.run("losetup", "--find", "--show", "--direct-io=on", served+"/image")
	t.Cleanup(func() { d.run("losetup", "--detach", d.device) })
	d.run("mkfs.ext4", "-q", "-b4096", "-m0", "-Enodiscard,lazy_itable_init=0,lazy_journal_init=0", d.device)
	d.mount()
	t.Cleanup(func() {
		d.order(goFast)
		rig.Must(t, unix.Unmount(d.Dir, 0))
	})
	return d
}

func (d *Disk) run(program string, args ...string) string {
	result := rig.Run(d.t, exec.Command(program, args...))
	if result.Code != 0 {
		d.t.Fatalf("%s %q: %s", program, args, result.Stderr)
	}
	return strings.TrimSpace(result.Stdout)
}

func (d *Disk) mount() { rig.Must(d.t, unix.Mount(d.device, d.Dir, "ext4", unix.MS_NOATIME, "")) }

func (d *Disk) order(order byte) {
	_, err := d.orders.Write([]byte{order})
	rig.Must(d.t, err)
	_, err = io.ReadFull(d.answers, make([]byte, 1))
	rig.Must(d.t, err)
}

// SlowDown empties the kernel's caches of this disk alone, by mounting it afresh, and turns the delays on.
func (d *Disk) SlowDown() {
	rig.Must(d.t, unix.Unmount(d.Dir, 0))
	d.mount()
	d.order(goSlow)
}

// Busy is how long the disk has been at work, by the kernel's counters.
func (d *Disk) Busy() time.Duration {
	const busyField = 9
	text, err := os.ReadFile("/sys/block/" + strings.TrimPrefix(d.device, "/dev/") + "/stat")
	rig.Must(d.t, err)
	busy, err := time.ParseDuration(strings.Fields(string(text))[busyField] + "ms")
	rig.Must(d.t, err)
	return busy
}

// ServeIfAsked does not return in a process that New has started.
func ServeIfAsked() {
	dir := os.Getenv(serveEnv)
	if dir == "" {
		return
	} else if err := serve(dir); err != nil {
		log.Fatal(err)
	}
	os.Exit(0)
}

func serve(dir string) error {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return fmt.Errorf("allocate the disk: %w", err)
	}
	root, disk := &fs.Inode{}, &image{memory: memory}
	_, err = fs.Mount(dir, root, &fs.Options{AttrTimeout: new(time.Hour),
		MountOptions: fuse.MountOptions{DirectMountStrict: true, DisableSplice: true, MaxWrite: 1 << 20, DisableXAttrs: true},
		OnAdd: func(ctx context.Context) {
			root.AddChild("image", root.NewPersistentInode(ctx, disk, fs.StableAttr{}), false)
		}})
	if err != nil {
		return fmt.Errorf("mount the disk: %w", err)
	}
	for order := make([]byte, 1); ; {
		if n, _ := os.Stdin.Read(order); n == 0 {
			return unix.Unmount(dir, unix.MNT_DETACH)
		}
		disk.mu.Lock()
		disk.slow = order[0] == goSlow
		disk.mu.Unlock()
		if _, err := os.Stdout.Write(order); err != nil {
			return err
		}
	}
}

// An image is the disk's bytes.
type image struct {
	fs.Inode
	memory []byte

	mu   sync.Mutex
	slow bool
	head int64
	free time.Time // when the requests taken so far will have been served
}

func (m *image) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	out.Mode, out.Size = 0o600, size
	return 0
}

func (m *image) Open(context.Context, uint32) (fs.FileHandle, uint32, syscall.Errno) {
	return nil, fuse.FOPEN_DIRECT_IO, 0
}

func (m *image) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno { return 0 }

func (m *image) Read(_ context.Context, _ fs.FileHandle, to []byte, at int64) (fuse.ReadResult, syscall.Errno) {
	m.takeTime(at, len(to))
	return fuse.ReadResultData(to[:copy(to, m.memory[at:])]), 0
}

func (m *image) Write(_ context.Context, _ fs.FileHandle, from []byte, at int64) (uint32, syscall.Errno) {
	if to := m.memory[at:][:len(from)]; !bytes.Equal(to, from) { // zeros then take no memory
		copy(to, from)
	}
	m.takeTime(at, len(from))
	return uint32(len(from)), 0
}

// takeTime returns when a request that joins the queue now has been served.
func (m *image) takeTime(at int64, bytes int) {
	m.mu.Lock()
	if !m.slow {
		m.mu.Unlock()
		return
	}
	took := time.Duration(float64(bytes) / Bandwidth * float64(time.Second))
	if at != m.head {
		took += Seek
	}
	m.head, m.free = at+int64(bytes), time.Now().Add(max(time.Until(m.free), 0)+took)
	left := unix.NsecToTimespec(int64(time.Until(m.free)))
	m.mu.Unlock()
	// Go's own timers may be a millisecond late.
	for unix.Nanosleep(&left, &left) == unix.EINTR {
	}
}
