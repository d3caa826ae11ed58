package mount

import (
	"errors"
	"log/slog"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// A bypass has the kernel read and write files on the vats by itself: FUSE passthrough.
type bypass struct {
	server *fuse.Server
	log    *slog.Logger
	off    atomic.Bool
}

// start finds out whether the kernel and the mount's rights allow it.
func (b *bypass) start(server *fuse.Server) {
	b.server = server
	if server.KernelSettings().Flags64()&fuse.CAP_PASSTHROUGH == 0 {
		b.turnOff()
	}
}

func (b *bypass) turnOff() {
	if !b.off.Swap(true) {
		b.log.Info("file data passes through the mount, which is slower; to bypass it takes Linux 6.9 and CAP_SYS_ADMIN")
	}
}

// register returns the kernel's number for a handle's file, or 0. The kernel opens
// the file anew for each caller, in that caller's mode. What is registered lasts as long
// as any of them, so it is read-only: or a reader would keep the file from being deleted.
func (b *bypass) register(h *handle) (id int32) {
	if b.off.Load() {
		return 0
	}
	fd := h.fd
	if h.writes {
		var err error
		if fd, err = reopen(h.fd, unix.O_RDONLY); err != nil {
			return 0
		}
		defer closeFD(fd)
	}
	// The kernel writes with the rights that the registering thread has.
	err := h.who.act(func() error {
		return withoutWritePrivileges(func() error {
			var errno unix.Errno
			if id, errno = b.server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(fd)}); errno != 0 {
				return errno
			}
			return nil
		})
	})
	if errors.Is(err, unix.EPERM) {
		b.turnOff()
	}
	if err != nil { // as for a vat that is itself stacked on another file system
		return 0
	}
	return id
}
