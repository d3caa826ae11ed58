package vat

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestASharedSyncBeginsAfterEachCallersChange(t *testing.T) {
	var d dirSyncs
	var changes, durable atomic.Int64
	var writers sync.WaitGroup
	for range 16 {
		writers.Go(func() {
			for range 200 {
				mine := changes.Add(1)
				err := d.share(func() error {
					seen := changes.Load()
					runtime.Gosched()
					durable.Store(seen)
					return nil
				})
				if err != nil || durable.Load() < mine {
					t.Errorf("change %d was acknowledged with only %d synced (%v)", mine, durable.Load(), err)
				}
			}
		})
	}
	writers.Wait()
}

func TestWritersShareASyncAndItsFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var d dirSyncs
		var syncs atomic.Int64
		var writers sync.WaitGroup
		failure := errors.New("the disk has gone")
		for range 16 {
			writers.Go(func() {
				err := d.share(func() error {
					syncs.Add(1)
					time.Sleep(time.Second)
					return failure
				})
				if !errors.Is(err, failure) {
					t.Errorf("a writer got %v", err)
				}
			})
		}
		if writers.Wait(); syncs.Load() != 2 {
			t.Errorf("16 writers took %d syncs", syncs.Load())
		}
	})
}
