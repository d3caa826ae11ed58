package daemon

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// oldestKernel brought SO_PEERGROUPS, the newest call that vatd cannot do without.
const oldestKernel = "4.13"

// checkKernel tries the calls themselves. A version number would say nothing of
// what a distribution has backported, or of what a container forbids.
func checkKernel() error {
	lacks := func(call string, err error) error {
		return fmt.Errorf("this system has no %s (%w); vatd needs Linux %s or later, and a sandbox that allows that call", call, err, oldestKernel)
	}
	if err := unix.Statx(unix.AT_FDCWD, "/", 0, unix.STATX_TYPE, new(unix.Statx_t)); err != nil {
		return lacks("statx", err)
	}
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("make a pair of sockets: %w", err)
	}
	defer func() { _, _ = unix.Close(pair[0]), unix.Close(pair[1]) }()
	// ERANGE only says that there is more than one group.
	if _, err := unix.GetsockoptInt(pair[0], unix.SOL_SOCKET, unix.SO_PEERGROUPS); err != nil && !errors.Is(err, unix.ERANGE) {
		return lacks("SO_PEERGROUPS", err)
	}
	return nil
}
