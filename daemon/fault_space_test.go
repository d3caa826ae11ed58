package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

// faultDisk mounts a small file system of some kind as vat a.
func faultDisk(t *testing.T, kind, text string, options ...string) *bench {
	b := newBench(t, text)
	disktest.NewImage(t, kind, map[string]int64{"ext4": 128 * mib, "xfs": 300 * mib, "btrfs": 256 * mib}[kind]).Mount(b.path("a"), options...)
	return b.mark()
}

// fillUntil allocates logs of 1 MiB until about spare bytes are left, and returns their number.
func (b *bench) fillUntil(t *testing.T, spare int64) int {
	n := int((disktest.Available(t, b.path("a")) - spare) / mib)
	b.allocate(t, "a/logs", n, mib)
	b.syncDisk()
	return n
}

func (b *bench) syncDisk() {
	dir, err := os.Open(b.path("a"))
	must(b.t, err)
	must(b.t, errors.Join(unix.Syncfs(int(dir.Fd())), dir.Close()))
}

// openLogs reads every file under a/logs, until release is called.
func (b *bench) openLogs() (release func()) {
	var open []*os.File
	for _, path := range b.files("a/logs") {
		file, err := os.Open(b.path(path))
		must(b.t, err)
		open = append(open, file)
	}
	return func() {
		for _, file := range open {
			must(b.t, file.Close())
		}
	}
}

func TestLateFreeSpaceCostsAtMostOneFile(t *testing.T) {
	for _, kind := range []string{"ext4", "xfs", "btrfs"} {
		t.Run(kind, func(t *testing.T) {
			disktest.AsRoot(t, []string{"mkfs." + kind}, func() {
				b := faultDisk(t, kind, faultVat("a", `headroom = "16MiB"`)+faultClasses)
				b.patience.Free = time.Second
				b.fillUntil(t, 6*mib)
				b.start()
				for i, size := range []int64{0, mib, 3 * mib, 40 * mib, mib, mib} {
					_, err := b.putZeros("gold", fmt.Sprint(i), size)
					must(t, err)
					b.reclaim()
					eventually(t, "no space is pending", func() bool { b.syncDisk(); return b.vat("a").PendingBytes == 0 })
					b.reclaim()
					spare := disktest.Available(t, b.path("a")) + b.vat("a").PendingBytes - 16*mib
					if s := b.vat("a"); spare < -256*kib || spare > mib+256*kib || s.State != api.StateOK {
						t.Fatalf("after put %d, %d KiB are free beyond the headroom: %+v", i, spare/kib, s)
					}
				}
			})
		})
	}
}

func TestSpaceThatXFSSetAsideIsCountedOutAgain(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.xfs"}, func() {
		b := faultDisk(t, "xfs", faultVat("a", `capacity = "200MiB"`)+faultClasses).start()
		b.write("a/logs/x", 0, 0)
		file, err := os.OpenFile(b.path("a/logs/x"), os.O_WRONLY, 0)
		for i := 0; err == nil && i < 20; i++ {
			_, err = file.Write(make([]byte, mib))
		}
		if b.settle(); b.vat("a").UsedBytes <= 20*mib {
			t.Fatalf("XFS has set nothing aside (%v)", err)
		}
		must(t, file.Close())
		eventually(t, "the file counts for its size", func() bool { return b.vat("a").UsedBytes == 20*mib })
	})
}

func TestDeletingThatFreesNothingStops(t *testing.T) {
	// Each way of keeping the files' blocks returns how to let go of them.
	ways := []struct {
		name, kind string
		keep       func(*testing.T, *bench) (release func())
	}{
		{"snapshot", "btrfs", func(t *testing.T, b *bench) func() {
			disktest.Run(t, "btrfs", "subvolume", "snapshot", b.path("a"), b.path("a/snapshot"))
			return func() {
				must(t, os.RemoveAll(b.path("a/snapshot/logs")))
				b.syncDisk()
			}
		}},
		{"reflinks", "xfs", func(t *testing.T, b *bench) func() {
			// Unwritten blocks are not shared.
			for _, path := range b.files("a/logs") {
				info, err := os.Stat(b.path(path))
				must(t, errors.Join(err, os.Truncate(b.path(path), 0), os.WriteFile(b.path(path), make([]byte, mib), 0o644)))
				b.date(path, info.ModTime())
			}
			disktest.Run(t, "cp", "-r", "--reflink=always", b.path("a/logs"), b.path("a/.vatd/copies"))
			return func() { must(t, os.RemoveAll(b.path("a/.vatd/copies"))) }
		}},
		{"reader", "ext4", func(_ *testing.T, b *bench) func() {
			return b.openLogs()
		}},
	}
	for _, way := range ways {
		t.Run(way.name, func(t *testing.T) {
			disktest.AsRoot(t, []string{"mkfs." + way.kind}, func() {
				b := faultDisk(t, way.kind, faultVat("a", `headroom = "10MiB"`)+faultClasses)
				b.patience.Free = 400 * time.Millisecond
				files := b.fillUntil(t, 12*mib)
				release := way.keep(t, b)
				b.start()
				// The worst case: a write for which most of the vat would have to go.
				_, err := b.putZeros("gold", "large", int64(files)*mib*3/4)
				wantError(t, err, api.CodeRefused, "")
				b.awaitState("a", api.StateNotFreeing)
				b.awaitAlert(event.VatClosed, "a", "snapshots")
				left := len(b.files("a/logs"))
				if t.Logf("%d of %d files are left", left, files); left < files*8/10 {
					t.Error("that is too few")
				}
				b.restart()
				b.reclaim()
				b.wantRefused("gold", mib, "not-freeing")
				b.wantCount("a/logs", left)

				release()
				b.awaitState("a", api.StateOK)
				b.wantCount("a/logs", left)
			})
		})
	}
}

func TestSmallShortageUnderAReaderStopsEarly(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a")+faultClasses)
		b.patience.Free = 200 * time.Millisecond
		disktest.Tmpfs(t, b.path("a"), "size=10m")
		b.mark().allocate(t, "a/logs", 100, 100*kib)
		defer b.openLogs()()
		b.start().awaitState("a", api.StateNotFreeing)
		b.wantCount("a/logs", 94) // two rounds of three reach the headroom, 512 KiB
		must(t, b.Confirm(b.ctx, api.ConfirmRequest{Vat: "a"}))
		eventually(t, "it has tried once more", func() bool { s := b.vat("a"); return s.DeletedFiles == 12 && s.State == api.StateNotFreeing })
	})
}

func TestImpatientWritersCannotEmptyAVatThatFreesNothing(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a")+faultClasses)
		b.patience.Free = 200 * time.Millisecond
		disktest.Tmpfs(t, b.path("a"), "size=11m")
		b.mark().allocate(t, "a/logs", 100, 100*kib)
		defer b.openLogs()()
		b.start()
		eventually(t, "it has stopped", func() bool {
			ctx, cancel := context.WithTimeout(b.ctx, 50*time.Millisecond)
			defer cancel()
			_, _ = b.Place(ctx, api.PlaceRequest{Class: "gold", Size: 3 * mib}) // it cannot succeed
			eventually(t, "the wait for space is over", func() bool { return b.vat("a").PendingBytes == 0 })
			return b.vat("a").State == api.StateNotFreeing
		})
		if left := len(b.files("a/logs")); left < 80 {
			t.Errorf("only %d files are left", left)
		}
	})
}

func TestCrowdedVatIsClosedAndNotWiped(t *testing.T) {
	check := func(t *testing.T, b *bench, files int) {
		b.mark().allocate(t, "a/logs", files, 100*kib)
		disktest.Fill(t, b.path("disk/other"))
		b.start().awaitState("a", api.StateCrowded)
		b.awaitAlert(event.VatClosed, "a", "does not manage")
		b.wantRefused("gold", kib, "crowded")
		b.reclaim()
		b.wantCount("disk/a", files)
		must(t, os.Remove(b.path("disk/other")))
		b.awaitState("a", api.StateOK)
		b.wantCount("disk/a", files)
	}
	onDisk := func(t *testing.T, b *bench) {
		must(t, errors.Join(os.Mkdir(b.path("disk/a"), 0o755), os.Symlink("disk/a", b.path("a"))))
	}
	t.Run("past-the-headroom", func(t *testing.T) {
		disktest.AsUser(t, func() {
			b := newBench(t, faultVat("a", `headroom = "2MiB"`)+faultClasses)
			disktest.Tmpfs(t, b.path("disk"), "size=16m")
			onDisk(t, b)
			check(t, b, 15)
		})
	})
	// Here df stays at 0 whatever the vat deletes, and each round seems a small one.
	t.Run("into-the-blocks-kept-for-root", func(t *testing.T) {
		disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
			b := newBench(t, faultVat("a", `capacity = "2MiB"`)+faultClasses)
			disktest.NewImage(t, "ext4", 64*mib).Mount(b.path("disk"))
			onDisk(t, b)
			check(t, b, 15)
		})
	})
}

func TestSlowFillingByOthersStopsAtATenth(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a")+faultClasses)
		disktest.Tmpfs(t, b.path("a"), "size=11m")
		b.mark().allocate(t, "a/logs", 100, 100*kib)
		b.start()
		for i := 0; b.vat("a").State == api.StateOK; i++ {
			disktest.Allocate(t, b.path(fmt.Sprint("a/.vatd/unseen", i)), 500*kib)
			b.reclaim()
		}
		if left := len(b.files("a/logs")); left < 10 || left > 16 || b.vat("a").State != api.StateCrowded {
			t.Errorf("%d files are left: %+v", left, b.vat("a"))
		}
	})
}

func TestDiskThatRootHasFilledToTheBrimIsFreed(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.ext4"}, func() {
		b := faultDisk(t, "ext4", faultVat("a", `headroom = "1MiB"`)+faultClasses)
		b.patience.Free = time.Second
		b.fillUntil(t, 0)
		disktest.Fill(t, b.path("a/logs/newest"))
		b.start()
		eventually(t, "the headroom is free", func() bool { return disktest.Available(t, b.path("a")) >= mib })
		b.reclaim()
		if free := disktest.Available(t, b.path("a")); free > 2*mib+64*kib || b.vat("a").State != api.StateOK {
			t.Errorf("%d bytes are free: %+v", free, b.vat("a"))
		}
	})
}
