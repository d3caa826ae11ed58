package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Role is what a caller may do. Each includes those before it.
type Role int

// The roles.
const (
	Anyone Role = iota
	Writer
	Admin
)

// access is who may call which route. No route can be served without a row here.
var access = map[string]Role{
	"/v1/ping":   Anyone,
	"/v1/health": Anyone,

	"/v1/place":    Writer,
	"/v1/objects/": Writer,
	"/v1/list":     Writer,
	"/v1/status":   Writer,
	"/v1/admit":    Writer,
	"/v1/renew":    Writer,
	"/v1/withdraw": Writer,
	"/v1/streams":  Writer,
	"/v1/reads":    Writer,
	"/v1/failure":  Writer,

	"/v1/explain":    Admin,
	"/v1/hold":       Admin,
	"/v1/release":    Admin,
	"/v1/reclass":    Admin,
	"/v1/pins":       Admin,
	"/v1/reclaim":    Admin,
	"/v1/rescan":     Admin,
	"/v1/check":      Admin,
	"/v1/doctor":     Admin,
	"/v1/reload":     Admin,
	"/v1/confirm":    Admin,
	"/v1/decisions":  Admin,
	"/v1/epoch":      Admin,
	"/v1/plan":       Admin,
	"/v1/plan/state": Admin,
	"/v1/history":    Admin,
	"/v1/calibrate":  Admin,
	"/v1/usage":      Admin,
	"/v1/forget":     Admin,

	"/v1/migrate":      Admin,
	"/v1/drain":        Admin,
	"/v1/undrain":      Admin,
	"/v1/moves":        Admin,
	"/v1/moves/cancel": Admin,

	// Only other nodes can reach these, for themselves or for a caller of theirs.
	"/v1/peer/put":     Writer,
	"/v1/peer/reserve": Writer,
	"/v1/peer/find":    Admin,
	"/v1/peer/stream":  Admin,

	"/v1/peer/move/sites":   Admin,
	"/v1/peer/move/loads":   Admin,
	"/v1/peer/move/orders":  Admin,
	"/v1/peer/move/offer":   Admin,
	"/v1/peer/move/fill":    Admin,
	"/v1/peer/move/publish": Admin,
	"/v1/peer/move/settle":  Admin,
}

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
