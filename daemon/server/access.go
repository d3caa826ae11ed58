package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/route"
)

// A Role is what a caller may do. Each includes those before it.
type Role int

// The roles.
const (
	Anyone = Role(route.Anyone)
	Writer = Role(route.Writer)
	Admin  = Role(route.Admin)
)

// A Caller is the process at the other end, as the kernel describes it.
type Caller struct {
	UID, GID uint32
	Groups   []uint32 // the supplementary ones
}

// InGroup reports whether the caller has the group.
func (c Caller) InGroup(gid uint32) bool { return c.GID == gid || slices.Contains(c.Groups, gid) }

type callerKey struct{}

// CallerOf returns the caller of the request that ctx belongs to.
func CallerOf(ctx context.Context) (Caller, bool) {
	c, ok := ctx.Value(callerKey{}).(Caller)
	return c, ok
}

func peerCredentials(conn net.Conn) (caller Caller, err error) {
	socket, ok := conn.(*net.UnixConn)
	if !ok {
		return caller, fmt.Errorf("%T carries no credentials", conn)
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return caller, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		var cred *unix.Ucred
		if cred, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			caller = Caller{UID: cred.Uid, GID: cred.Gid}
			caller.Groups, err = peerGroups(fd)
		}
	})
	return caller, errors.Join(controlErr, err)
}

// peerGroups reads SO_PEERGROUPS, for which x/sys has no call.
func peerGroups(fd uintptr) ([]uint32, error) {
	for groups := make([]uint32, 32); ; {
		size := uint32(4 * len(groups))
		_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS,
			uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&size)), 0)
		switch errno {
		case 0:
			return groups[:size/4], nil
		case unix.ERANGE:
			groups = make([]uint32, size/4)
		default:
			return nil, fmt.Errorf("read the caller's groups: %w", errno)
		}
	}
}
