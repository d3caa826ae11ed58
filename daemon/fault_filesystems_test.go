package daemon

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/mounts"
	"github.com/vatd-project/vatd/vat"
)

func TestNoCountOfFreeInodesIsNoShortage(t *testing.T) {
	disktest.AsRoot(t, nil, func() {
		b := newBench(t, faultVat("a", faultTenFiles)+faultClasses)
		disktest.Ceph(t, b.path("behind"), b.path("a"), 12)
		b.mark().fill("a/logs", 12)
		b.start().reclaim()
		b.wantCount("a", 10)
		b.awaitState("a", api.StateOK)
	})
}

// sparse makes n files of a MiB that have no blocks, dir/000 the oldest.
func (b *bench) sparse(dir string, n int) {
	for i := range n {
		path := fmt.Sprintf("%s/%03d", dir, i)
		b.write(path, 0, 0)
		must(b.t, os.Truncate(b.path(path), mib))
		b.date(path, time.Now().Add(-time.Duration(n-i)*day))
	}
}

// allocateUnseen gives the files in dir their blocks as ZFS does: with no event, and no new date.
func (b *bench) allocateUnseen(dir string) {
	for _, path := range b.files(dir) {
		side := b.path("a/.vatd/side") // a name that nobody watches
		if errors.Is(os.Link(b.path(path), side), fs.ErrNotExist) {
			continue
		}
		was, err := os.Stat(side)
		must(b.t, err)
		file, err := os.OpenFile(side, os.O_WRONLY, 0)
		must(b.t, err)
		must(b.t, errors.Join(unix.Fallocate(int(file.Fd()), 0, 0, mib), os.Chtimes(side, was.ModTime(), was.ModTime()), file.Close(), os.Remove(side)))
	}
}

func TestBlocksThatComeLateAreCounted(t *testing.T) {
	for name, limits := range map[string][2]string{"whole-disk": {"size=100m", ""}, "quota": {"size=200m", `capacity = "100MiB"`}} {
		t.Run(name, func(t *testing.T) {
			disktest.AsUser(t, func() {
				b := newBench(t, faultVat("a", limits[1], `headroom = "10000KiB"`)+faultClasses)
				disktest.Tmpfs(t, b.path("a"), limits[0])
				b.mark().allocate(t, "a/gold", 45, mib)
				b.start().sparse("a/logs", 45)
				b.sparse("a/gold/holes", 200)
				b.awaitIndexed("a", 290)
				b.reclaim()
				b.wantCount("a", 290) // no file is counted at a size that it may never take up

				b.allocateUnseen("a/logs")
				eventually(t, "the index has the blocks", func() bool {
					return b.node.vats.Current().Keepers[0].Status().Totals.Bytes() == 90*mib
				})
				b.allocate(t, "a/gold/more", 3, mib)
				b.reclaim()
				b.wantCount("a/logs", 42)
				b.wantCount("a/gold", 248)
			})
		})
	}
}

func TestNothingIsAcknowledgedAfterAShutdown(t *testing.T) {
	for kind, size := range map[string]int64{"xfs": 300 * mib, "ext4": 16 * mib} {
		t.Run(kind, func(t *testing.T) {
			disktest.AsRoot(t, []string{"mkfs." + kind}, func() {
				b := newBench(t, faultVat("a")+faultClasses)
				disktest.NewImage(t, kind, size).Mount(b.path("a"))
				b.mark()
				v, err := vat.Open(b.path("a"), "a")
				must(t, err)
				defer v.Close()
				draft, err := v.Create()
				must(t, err)
				defer draft.Discard()
				must(t, errors.Join(draft.File().Sync(), draft.Name("file", true)))
				disktest.CutPower(t, b.path("a"))
				// Puts, holds and both ends of a move finish with one of these.
				if v.SyncDirs("") == nil || v.SyncRemovals(slices.Values([]string{""})) == nil {
					t.Error("a name that never reached the disk passed as durable")
				}
			})
		})
	}
}

func TestExportedVatWaitsForFilesToSettle(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, "settle = \"1h\"\n"+faultVat("a", faultTenFiles)+faultClasses).mark()
		b.fill("a/gold", 8)
		disktest.Bind(t, b.path("a/gold"), b.path("export/door cam"))
		mounts.ExportTables = []string{b.path("etab")}
		must(t, os.WriteFile(b.path("etab"), []byte(b.path(`export/door\040cam`)+"\t*(rw,sync,wdelay,hide,nocrossmnt)\n"), 0o644))
		b.start()
		b.write("a/logs/local", 100*kib, 2*time.Hour)
		local, err := os.OpenFile(b.path("a/logs/local"), os.O_WRONLY, 0)
		must(t, err)
		defer local.Close()
		b.write("a/logs/remote", 100*kib, time.Minute) // and closed, as between two writes by NFSv3
		b.awaitIndexed("a", 10)
		b.free(100 * kib)
		if b.wantFiles("a/logs", "local", "remote"); b.vat("a").Polled {
			t.Error("it is polled, though it has events")
		}
		found, err := b.Doctor(b.ctx)
		must(t, err)
		if !slices.ContainsFunc(found.Findings, func(f api.Finding) bool {
			return f.Level == api.LevelWarning && strings.Contains(f.Message, "export/door cam") && strings.Contains(f.Remedy, "settle")
		}) {
			t.Errorf("doctor found %+v", found.Findings)
		}

		must(t, os.WriteFile(b.path("etab"), nil, 0o644))
		eventually(t, "the end of the export is noticed", func() bool {
			e, err := b.Explain(b.ctx, api.PathRequest{Path: "logs/remote"})
			return err == nil && len(e.Protected) == 0
		})
	})
}

func (b *bench) wantObject(class, name, want string) {
	b.t.Helper()
	object, err := b.Get(b.ctx, api.GetRequest{Class: class, Name: name})
	must(b.t, err)
	defer object.Close()
	if got, err := io.ReadAll(object); err != nil || string(got) != want {
		b.t.Fatalf("%s/%s is %.40q (%v), want %.40q", class, name, got, err, want)
	}
}

func TestExFAT(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.exfat", "mount.exfat-fuse", "losetup"}, func() {
		b := newBench(t, "settle = \"1ms\"\n"+faultVat("a", faultTenFiles)+faultClasses)
		disktest.ExFAT(t, b.path("a"), 16*mib)
		b.mark().start()
		put := func(name, text string, overwrite bool) error {
			_, err := b.Put(b.ctx, api.PutRequest{Class: "logs", Name: name, Size: int64(len(text)), Overwrite: overwrite}, strings.NewReader(text))
			return err
		}
		must(t, errors.Join(put("d/held", "first", false), put("d/held", "second", true)))
		wantError(t, put("d/held", "third", false), api.CodeExists, "already")
		b.holdPath("logs/d/held")

		// These are one name here, so only one of them may be acknowledged.
		var writers sync.WaitGroup
		stored := make(chan string, 8)
		for _, name := range []string{"abc", "abC", "aBc", "aBC", "Abc", "AbC", "ABc", "ABC"} {
			writers.Go(func() {
				if put(name, name, false) == nil {
					stored <- name
				}
			})
		}
		writers.Wait()
		if len(stored) != 1 {
			t.Fatalf("%d puts of one name were acknowledged", len(stored))
		}
		winner := <-stored
		b.wantObject("logs", winner, winner)

		for i := range 15 {
			_, err := b.putZeros("gold", fmt.Sprint(i), 100*kib)
			must(t, err)
		}
		b.reclaim()
		b.wantCount("a", 10)
		b.wantObject("logs", "d/held", "second")
	})
}

func TestWriteLeaseDelaysGetAndStopsDeletion(t *testing.T) {
	b := newBench(t, faultVat("a", faultTenFiles)+faultClasses).mark()
	b.fill("a/logs", 10)
	b.start()
	file, err := os.OpenFile(b.path("a/logs/0"), os.O_RDWR, 0)
	must(t, err)
	defer file.Close()
	lease := func(command, kind int) int {
		result, err := unix.FcntlInt(file.Fd(), command, kind)
		must(t, err)
		return result
	}
	lease(unix.F_SETLEASE, unix.F_WRLCK)
	b.free(100 * kib)
	if !b.exists("a/logs/0") || b.exists("a/logs/1") {
		t.Fatalf("the vat has %v", b.files("a"))
	}

	lease(unix.F_SETLEASE, unix.F_UNLCK)
	lease(unix.F_SETLEASE, unix.F_WRLCK)
	var data []byte
	ended := make(chan error, 1)
	go func() {
		object, err := b.Get(b.ctx, api.GetRequest{Class: "logs", Name: "0"})
		if err == nil {
			defer object.Close()
			data, err = io.ReadAll(object)
		}
		ended <- err
	}()
	eventually(t, "the holder is asked to let go", func() bool { return lease(unix.F_GETLEASE, 0) != unix.F_WRLCK })
	_, err = file.WriteAt([]byte("cached"), 0) // as Samba's client writes back
	must(t, err)
	lease(unix.F_SETLEASE, unix.F_UNLCK)
	must(t, <-ended)
	if len(data) != 100*kib || string(data[:6]) != "cached" {
		t.Errorf("got %d bytes, which begin with %.6q", len(data), data)
	}
}
