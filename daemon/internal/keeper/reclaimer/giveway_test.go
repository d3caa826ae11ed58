package reclaimer

import (
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"
)

func TestCallersAreBusyByTheirRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := int64(9000)
		for added, want := range map[int64]bool{0: false, busyRate / 4: false, busyRate: true} {
			busy := watchCallers(func() int64 { return calls })
			time.Sleep(time.Second / 2)
			if calls += added; busy() != want {
				t.Errorf("after %d calls in half a second, busy is %v", added, !want)
			}
		}
	})
}

func TestGivingWayLowersOneThread(t *testing.T) {
	priority := func(tid int) int {
		p, err := unix.Getpriority(unix.PRIO_PROCESS, tid)
		if err != nil {
			t.Error(err)
		}
		return p
	}
	before, own := priority(unix.Getpid()), make(chan int)
	// The first to hold a thread keeps it, so at most one of them has the main thread.
	end := make(chan struct{})
	defer close(end)
	lowest := before
	for range 2 {
		go func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			giveWay()
			own <- priority(unix.Gettid())
			<-end
		}()
		lowest = min(lowest, <-own)
	}
	if after := priority(unix.Getpid()); lowest != max(before-backgroundNice, 1) || after != before {
		t.Errorf("from %d, the thread's priority went to %d and the process's to %d", before, lowest, after)
	}
}
