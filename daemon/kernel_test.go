package daemon

import (
	"runtime"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// withoutCall makes one system call fail on this thread, as on a kernel that lacks it.
func withoutCall(number uint32, errno unix.Errno) error {
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS}, // the call's number
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: number, Jf: 1},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(errno)},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return errno
	}
	return nil
}

func TestTooOldAKernelIsRefused(t *testing.T) {
	cfg, err := newBench(t, faultTwoVats).load()
	must(t, err)
	for name, lack := range map[string]struct {
		call  uint32
		errno unix.Errno
	}{"statx": {unix.SYS_STATX, unix.ENOSYS}, "SO_PEERGROUPS": {unix.SYS_GETSOCKOPT, unix.ENOPROTOOPT}} {
		result := make(chan error)
		go func() {
			runtime.LockOSThread() // for good, so that the thread ends with its filter
			err := withoutCall(lack.call, lack.errno)
			if err == nil {
				_, err = Start(Options{Config: cfg})
			}
			result <- err
		}()
		if err := <-result; err == nil || !strings.Contains(err.Error(), "no "+name) || !strings.Contains(err.Error(), "Linux 4.13 or later") {
			t.Errorf("without %s, the start gave %v", name, err)
		}
	}
}
