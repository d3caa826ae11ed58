package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/vat"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	day = 24 * time.Hour
)

// bench is a node running in the test's process, on real directories.
type bench struct {
	*client.Client
	t    testing.TB
	ctx  context.Context
	dir  string
	name string
	text string
	node *Node

	skew         atomic.Int64 // added to the system's date
	patience     keeper.Patience
	loopPatience time.Duration
	onStep       func(name string)
	onUpload     func(*os.File)
	onLog        atomic.Pointer[func(message string)] // called by whatever logs, before it does

	logMu sync.Mutex
	log   bytes.Buffer
}

// newBench prepares a node. The text continues its [node] section, and $DIR in
// it stands for the bench's folder. Call mark and start, or use startBench.
func newBench(t testing.TB, text string) *bench {
	t.Helper()
	dir, err := os.MkdirTemp("", "vatd-") // t.TempDir is too long for a socket
	must(t, err)
	b := &bench{Client: client.New(dir + "/vatd.sock"), t: t, ctx: context.Background(), dir: dir, name: "n", text: text, patience: keeper.DefaultPatience}
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return b
}

func startBench(t testing.TB, text string) *bench {
	t.Helper()
	return newBench(t, text).mark().start()
}

// withSpill in a bench's text leaves spill-over as the configuration has it.
const withSpill = "# with spill-over\n"

func (b *bench) load() (*config.Config, error) {
	text := fmt.Sprintf("[node]\nname = %q\nstate_dir = \"$DIR/state\"\nsocket = \"$DIR/vatd.sock\"\n%s", b.name, b.text)
	cfg, err := config.Parse("vatd.toml", []byte(strings.ReplaceAll(text, "$DIR", b.dir)))
	// Spill-over moves files at moments of its own, and most tests say on which vat a file must be.
	if err == nil && !strings.Contains(text, withSpill) {
		cfg.Migration.Spill = false
	}
	return cfg, err
}

// mark makes and marks the vats.
func (b *bench) mark() *bench {
	b.t.Helper()
	cfg, err := b.load()
	must(b.t, err)
	for _, v := range cfg.Vats {
		must(b.t, os.MkdirAll(v.Path, 0o755))
		_, err := vat.Mark(v.Path, v.Name)
		must(b.t, err)
	}
	return b
}

// start starts the node and waits for its first scans. When the test ends, the
// checker runs and the node stops, unless the test has stopped it.
func (b *bench) start() *bench {
	b.t.Helper()
	cfg, err := b.load()
	must(b.t, err)
	b.node, err = Start(Options{Config: cfg, Log: slog.New(benchHandler{slog.NewTextHandler(b, nil), b}), patience: b.patience, loopPatience: b.loopPatience,
		moveStep: b.onStep, uploaded: b.onUpload, wall: func() time.Time { return time.Now().Add(time.Duration(b.skew.Load())) }})
	must(b.t, err)
	b.t.Cleanup(func() {
		if b.node != nil {
			defer b.stop()
			if !b.t.Failed() {
				b.check()
			}
			if log := b.logged(); b.t.Failed() {
				b.t.Logf("the end of the node's log:\n%s", log[max(len(log)-6000, 0):])
			}
		}
	})
	b.settle()
	return b
}

func (b *bench) stop() {
	b.t.Helper()
	b.Close()
	ctx, cancel := context.WithTimeout(b.ctx, time.Second)
	defer cancel()
	node := b.node
	b.node = nil
	must(b.t, node.Close(ctx))
}

func (b *bench) restart() {
	b.t.Helper()
	b.stop()
	b.start()
}

// reload replaces old with new in the configuration, and reloads it.
func (b *bench) reload(old, new string) error {
	b.text = strings.Replace(b.text, old, new, 1)
	defer b.settle()
	return b.node.Reload(b.load)
}

// settle waits until each vat that can be reached is indexed as it stands.
func (b *bench) settle() {
	for _, k := range b.node.vats.Current().Keepers {
		_ = k.AwaitScans(b.ctx) // a closed vat is the test's to look at
	}
}

// check runs the consistency checker. Vats that a test has left closed do not count.
func (b *bench) check() {
	b.t.Helper()
	checked, err := b.Check(b.ctx)
	if found := slices.DeleteFunc(checked.Findings, func(f string) bool { return strings.HasPrefix(f, "not checked") }); err != nil || len(found) > 0 {
		b.t.Errorf("the checker found %q (%v)", found, err)
	}
}

type benchHandler struct {
	slog.Handler
	bench *bench
}

func (h benchHandler) Handle(ctx context.Context, r slog.Record) error {
	if hook := h.bench.onLog.Load(); hook != nil {
		(*hook)(r.Message)
	}
	return h.Handler.Handle(ctx, r)
}

func (b *bench) Write(p []byte) (int, error) {
	b.logMu.Lock()
	defer b.logMu.Unlock()
	return b.log.Write(p)
}

func (b *bench) logged() string {
	b.logMu.Lock()
	defer b.logMu.Unlock()
	return b.log.String()
}

func (b *bench) path(relative string) string { return filepath.Join(b.dir, relative) }

// write makes a file of the given age under the bench's folder. It appears whole and dated.
func (b *bench) write(relative string, size int, age time.Duration) {
	b.t.Helper()
	top, _, _ := strings.Cut(relative, "/")
	temp, when := b.path(top+"/.vatd/test-file"), time.Now().Add(-age)
	must(b.t, errors.Join(os.MkdirAll(filepath.Dir(b.path(relative)), 0o755), os.MkdirAll(filepath.Dir(temp), 0o755), os.WriteFile(temp, bytes.Repeat([]byte{'x'}, size), 0o644),
		os.Chtimes(temp, when, when), os.Rename(temp, b.path(relative))))
}

func (b *bench) exists(relative string) bool {
	_, err := os.Lstat(b.path(relative))
	return err == nil
}

// files lists the regular files under a directory of the bench's folder, but not vatd's own.
func (b *bench) files(dir string) (paths []string) {
	_ = filepath.WalkDir(b.path(dir), func(path string, entry fs.DirEntry, err error) error { // files may go meanwhile
		if err == nil && entry.Name() == ".vatd" {
			return fs.SkipDir
		} else if err == nil && entry.Type().IsRegular() {
			paths = append(paths, strings.TrimPrefix(path, b.dir+"/"))
		}
		return nil
	})
	slices.Sort(paths)
	return paths
}

func (b *bench) vat(name string) api.VatStatus {
	b.t.Helper()
	s, err := b.Status(b.ctx)
	must(b.t, err)
	i := slices.IndexFunc(s.Vats, func(v api.VatStatus) bool { return v.Name == name })
	if i < 0 {
		b.t.Fatalf("status has no vat %s", name)
	}
	return s.Vats[i]
}

func (b *bench) awaitState(name string, state api.State) {
	b.t.Helper()
	eventually(b.t, "vat "+name+" is "+string(state), func() bool { return b.vat(name).State == state })
}

// reclaim waits until all that has to go is gone.
func (b *bench) reclaim() api.Reclaimed {
	b.t.Helper()
	r, err := b.Reclaim(b.ctx, api.ReclaimRequest{})
	must(b.t, err)
	return r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, code api.Code, part string) {
	t.Helper()
	if !errors.Is(err, &api.Error{Code: code}) || !strings.Contains(err.Error(), part) {
		t.Fatalf("got error %q, want %s with %q", err, code, part)
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
