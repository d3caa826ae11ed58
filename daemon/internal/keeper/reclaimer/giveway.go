package reclaimer

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// busyRate is the calls a second from which work that can wait gives way to them.
// That is not for always: with a processor to spare, Go wakes for every event that
// deleting causes, and it takes a third longer.
const busyRate = 250

// watchCallers returns a test of whether the node has been busy since.
func watchCallers(calls func() int64) (busy func() bool) {
	began, before := time.Now(), calls()
	return func() bool { return float64(calls()-before) > busyRate*time.Since(began).Seconds() }
}

// backgroundNice leaves a thread about a tenth of a processor that another wants.
const backgroundNice = 10

// giveWay lowers the priority of the calling goroutine, whose thread ends with it.
func giveWay() {
	runtime.LockOSThread()
	if tid := unix.Gettid(); tid == unix.Getpid() { // the main thread cannot end
		runtime.UnlockOSThread()
	} else if now, err := unix.Getpriority(unix.PRIO_PROCESS, tid); err == nil {
		_ = unix.Setpriority(unix.PRIO_PROCESS, tid, 20-now+backgroundNice) // the kernel reports 20 less the nice value
	}
}
