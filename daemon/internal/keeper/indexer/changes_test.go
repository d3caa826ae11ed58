package indexer

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is an indexer whose turns the test takes, on a vat with the directories logs/a and logs/b.
type fixture struct {
	*Indexer
	t     *testing.T
	v     *vat.Vat
	slack int64
}

func newFixture(t *testing.T) *fixture {
	root, f := t.TempDir(), &fixture{t: t, slack: -1}
	_, err := vat.Mark(root, "v")
	must(t, errors.Join(err, os.MkdirAll(root+"/logs/a", 0o755), os.Mkdir(root+"/logs/b", 0o755)))
	cfg, err := config.Parse("vatd.toml", fmt.Appendf(nil, "[[vat]]\nname = 'v'\npath = %q\n[[class]]\nname = 'logs'\ncurve = { shape = 'constant', initial = 50 }\n", root))
	must(t, err)
	state, err := store.Open(t.TempDir())
	must(t, err)
	t.Cleanup(func() { must(t, state.Close()) })
	ix, err := state.Index("v")
	must(t, err)
	f.v, err = vat.Open(root, "v")
	must(t, err)
	t.Cleanup(f.v.Close)
	log := slog.New(slog.DiscardHandler)
	f.Indexer = &Indexer{Vat: "v", Root: root, Config: func() *config.Config { return cfg }, Clock: clock.New(time.Now, clock.Saved{}), Log: log,
		Meter: readload.New(func(string, float64) {}).Add(root, func(string) readload.Kind { return readload.Kind{} }), Pins: &pins.Set{Log: log, Now: time.Now},
		Ledger: ledger.New("v", root, nil, 0), Dirs: &ledger.Dirs{}, Changed: wake.NewSignal(),
		Progress: func() {}, Awaited: func() bool { return false }, Slack: func() int64 { return f.slack }}
	must(t, f.Pins.Load(f.v))
	f.Use(ix)
	f.Attach(vat.Space{}, false, true)
	t.Cleanup(f.Detach)
	f.turn()
	return f
}

func (f *fixture) turn() {
	f.t.Helper()
	f.CatchUp(f.v)
	for more := true; more; more = f.Scanning(math.MaxInt, true) {
		f.v.Forget()
		must(f.t, f.Update(f.v))
	}
}

func (f *fixture) append(path string, size int) error {
	file, err := os.OpenFile(f.Root+"/"+path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	_, err = file.WriteString(strings.Repeat("x", size))
	return errors.Join(err, file.Close())
}

// sizes returns those of the files in the index, and on the disk.
func (f *fixture) sizes() (indexed, onDisk map[string]int64) {
	indexed, onDisk = map[string]int64{}, map[string]int64{}
	files, err := f.Index().List("", math.MaxInt, func(store.File) bool { return true })
	must(f.t, err)
	for _, file := range files {
		indexed[file.Path] = file.Size
	}
	must(f.t, fs.WalkDir(os.DirFS(f.Root), "logs", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			onDisk[path] = info.Size()
		}
		return err
	}))
	return indexed, onDisk
}

func TestAppendsWaitOnlyWithinTheirBounds(t *testing.T) {
	t.Parallel()
	const log, slack = "logs/a/log", 32 << 10
	f := newFixture(t)
	for name, then := range map[string]func() error{
		"the slack is used up":    func() error { return f.append(log, 2*slack) },
		"the slack shrinks":       func() error { f.slack = 0; return nil },
		"a caller waits":          func() error { f.slack = -1; return nil },
		"its time is up":          func() error { f.appends.since = time.Now().Add(-maxPostponedFor); return nil },
		"a commit is made anyway": func() error { return f.append("logs/b/new", 1) },
		"it is to be looked at":   func() error { f.Recheck(log); return nil },
		"it is emptied":           func() error { return os.Truncate(f.Root+"/"+log, 0) },
		"it is dated back":        func() error { return os.Chtimes(f.Root+"/"+log, time.Time{}, time.Now().Add(-time.Hour)) },
	} {
		f.slack = -1
		must(t, f.append(log, 4096))
		f.turn()
		before := f.Index().Totals()
		f.slack, f.unsettled = slack, unsettled{} // the blocks that some file systems show late are indexed at once
		must(t, f.append(log, 4096))
		f.turn()
		if f.Index().Totals().Bytes() != before.Bytes() {
			t.Fatal("a small append was committed at once")
		}
		must(t, then())
		f.turn()
		if indexed, onDisk := f.sizes(); !maps.Equal(indexed, onDisk) {
			t.Errorf("%s: the index has %v, and the disk %v", name, indexed, onDisk)
		}
	}
}

func TestAWriteToAnOldFileIsIndexedAtOnce(t *testing.T) {
	t.Parallel()
	const log = "logs/a/log"
	f := newFixture(t)
	must(t, errors.Join(f.append(log, 100), os.Chtimes(f.Root+"/"+log, time.Time{}, time.Now().Add(-time.Hour))))
	f.turn()
	f.slack, f.unsettled = maxPostponedBytes, unsettled{}
	must(t, f.append(log, 100))
	f.turn()
	if indexed, onDisk := f.sizes(); !maps.Equal(indexed, onDisk) {
		t.Errorf("the index has %v, and the disk %v", indexed, onDisk)
	}
}

func TestNoChangeIsMissedWhileWatchesComeAndGo(t *testing.T) {
	t.Parallel()
	f, random := newFixture(t), rand.New(rand.NewPCG(1, 2))
	dir := func() string {
		return [...]string{"logs/a", "logs/a", "logs/b", "logs/b", "logs/a/sub"}[random.IntN(5)]
	}
	file := func() string { return fmt.Sprint(dir(), "/", random.IntN(4)) }
	at := func(path string) string { return f.Root + "/" + path }
	write := func() error { return f.append(file(), 1+random.IntN(9000)) }
	remove := func() error { return os.Remove(at(file())) }
	suspend := func() error { f.v.Forget(); f.busy.add(f.v, dir()); return nil }
	steps := []func() error{write, write, write, write, remove, remove, suspend, suspend, suspend,
		func() error { return os.Rename(at(file()), at(file())) },
		func() error { return os.Mkdir(at(dir()), 0o755) },
		func() error { return os.RemoveAll(at(dir())) },
		func() error { return os.Rename(at(dir()), at(dir())) },
		func() error { return os.MkdirAll(at(dir()), 0o755) },
		func() error {
			if ended := dir(); !f.busy.until[ended].IsZero() {
				f.busy.until[ended] = time.Now()
			}
			return nil
		},
	}
	polled := 0
	for turn := range 120 {
		for range 6 {
			_ = steps[random.IntN(len(steps))]() // many find nothing to act on
		}
		polled += len(f.busy.until)
		f.turn()
		if indexed, onDisk := f.sizes(); !maps.Equal(indexed, onDisk) {
			t.Fatalf("turn %d: the index has %v, and the disk %v", turn, indexed, onDisk)
		}
	}
	if polled == 0 {
		t.Error("no directory went without its watch")
	}
}

func TestNoChangeIsMissedWhileADirectoryIsEmptied(t *testing.T) {
	t.Parallel()
	f, at := newFixture(t), func(i int) string { return fmt.Sprint("logs/a/", i) }
	var going []string
	for i := range minEmptied + 2 {
		must(t, f.append(at(i), 0))
		if i < minEmptied {
			going = append(going, at(i))
		}
	}
	f.turn()
	agree := func(when string) {
		t.Helper()
		f.turn()
		if indexed, onDisk := f.sizes(); !maps.Equal(indexed, onDisk) {
			t.Fatalf("%s, the index has %v, and the disk %v", when, indexed, onDisk)
		}
	}
	end, spared := f.Mute(going), going[:1]
	if !f.Scanning(math.MaxInt, false) {
		t.Fatal("the directory has kept its watch")
	}
	for _, path := range going[1:] {
		must(t, os.Remove(f.Root+"/"+path))
	}
	must(t, errors.Join(f.append(spared[0], 1), f.append("logs/a/new", 2), f.append(going[1], 3),
		os.Remove(f.Root+"/"+at(minEmptied)), os.Rename(f.Root+"/"+at(minEmptied+1), f.Root+"/logs/b/moved")))
	end(spared)
	agree("after the batch")
	must(t, errors.Join(os.Remove(f.Root+"/"+going[1]), f.append("logs/a/later", 4)))
	agree("once the watch is back")
}
