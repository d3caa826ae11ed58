package daemon

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/keeper/indexer"
)

func TestVatsOnOneFileSystemDeleteInOneOrder(t *testing.T) {
	disktest.AsUser(t, func() {
		const classes = "[[class]]\nname = \"logs\"\ncurve = { points = [[\"0s\", 50], [\"1000d\", 0]] }\nvats = [\"a\"]\n"
		b := newBench(t, strings.ReplaceAll(faultVat("a", `headroom = "1000KiB"`)+faultVat("b", `headroom = "100KiB"`), "$DIR/", "$DIR/disk/")+classes)
		disktest.Tmpfs(t, b.path("disk"), "size=11100k")
		b.mark()
		must(t, os.Mkdir(b.path("disk/.vatd"), 0o755))
		// Ages go round the two vats unevenly, and b's oldest is open, so nobody may count on it.
		name := func(i int) string { return fmt.Sprintf("disk/%c/logs/%03d", "bba"[i%3], i) }
		for i := range 100 {
			b.write(name(i), 100*kib, time.Duration(200-i)*day)
		}
		b.keepOpen(name(0))
		b.start()
		for i := range 30 {
			_, err := b.putZeros("logs", fmt.Sprint("new", i), 100*kib)
			must(t, err)
		}
		eventually(t, "the headroom is free", func() bool { return disktest.Available(t, b.path("disk")) >= 1000*kib })
		b.reclaim()
		for i := range 100 {
			if want := i == 0 || i > 30; b.exists(name(i)) != want {
				t.Errorf("%s is there: %v", name(i), !want)
			}
		}
	})
}

func TestMaxAgeGoesOnInACrowdedVat(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a")+"[[class]]\nname = \"cctv\"\ncurve = { shape = \"constant\", initial = 50 }\nmax_age = \"30d\"\n")
		disktest.Tmpfs(t, b.path("a"), "size=16m")
		b.mark().write("a/cctv/old", 64*kib, 31*day)
		b.write("a/cctv/new", 64*kib, day)
		b.write("a/foreign", 15*mib+512*kib, day)
		b.start().reclaim()
		b.awaitState("a", api.StateCrowded)
		b.wantFiles("a/cctv", "new")
	})
}

func TestNotFreeingEndsThoughAWriterHasUsedTheSpace(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, faultVat("a")+faultClasses)
		b.patience.Free = 200 * time.Millisecond
		disktest.Tmpfs(t, b.path("a"), "size=10m")
		b.mark().allocate(t, "a/logs", 100, 100*kib)
		release := b.openLogs()
		b.start().awaitState("a", api.StateNotFreeing)
		b.stop()
		release()
		disktest.Fill(t, b.path("a/logs/newest"))
		b.start().awaitState("a", api.StateOK)
	})
}

func TestARestartDeletesNothingForAStaleIndex(t *testing.T) {
	disktest.AsUser(t, func() {
		b := newBench(t, strings.Replace(goldAndTin, "4000KiB", "9MiB", 1))
		disktest.Tmpfs(t, b.path("a"), "size=20m")
		b.mark().fill("a/tin", 10)
		b.write("a/gold/large", 7*mib, day)
		for i := range indexer.SmallVat {
			must(t, os.WriteFile(b.path(fmt.Sprint("a/gold/", i)), nil, 0o644))
		}
		b.start().stop()
		// Out of the vat but not off its disk, so that free space tells nothing.
		must(t, os.Rename(b.path("a/gold/large"), b.path("a/.vatd/large")))
		cfg, err := b.load()
		must(t, err)
		node, err := Start(Options{Config: cfg})
		must(t, err)
		_, err = b.putZeros("gold", "new", 1500*kib)
		b.Close()
		must(t, errors.Join(err, node.Close(b.ctx)))
		b.wantCount("a/tin", 10)
	})
}
