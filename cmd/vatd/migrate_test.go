package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// Each vat serves about 5 MB a second, and is given the reads of one class or of both.
const migrateConfig = `epoch = "1s"
[migration]
mode = "advise"
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "64MiB"
device = { seek = "1ms", bandwidth = "5MB/s" }
[[vat]]
name = "b"
path = "$DIR/b"
capacity = "64MiB"
device = { seek = "1ms", bandwidth = "5MB/s" }
[[class]]
name = "big"
curve = { shape = "constant", initial = 50 }
slo = "80ms"
[[class]]
name = "small"
curve = { shape = "constant", initial = 50 }
slo = "80ms"
priority = 5
`

func TestAutomaticMigrationRelievesAnOverloadedVat(t *testing.T) {
	t.Parallel()
	// Memory has no counters, so each get is taken for load, and the machine's other reads are not.
	memory, err := os.MkdirTemp("/dev/shm", "vatd-")
	if err != nil {
		t.Skip("needs /dev/shm")
	}
	t.Cleanup(func() { rig.Must(t, os.RemoveAll(memory)) })
	config := strings.ReplaceAll(migrateConfig, "$DIR", memory)
	n := rig.New(t, "n", config)
	files := map[string]int{"big": 24, "small": 1}
	for class, count := range files {
		rig.Must(t, os.Mkdir(memory+"/a/"+class, 0o755))
		for i := range count {
			rig.Must(t, os.WriteFile(fmt.Sprint(memory, "/a/", class, "/", i), make([]byte, 100_000), 0o644))
		}
	}
	n.Start()
	if r := n.Ctl("migrate"); r.Code != 0 || !strings.Contains(r.Stdout, "Nothing moves: no SLO is broken") {
		t.Errorf("at rest: %+v", r)
	}

	// Each class is read at 2.9 MB a second: 61% of a vat, where the SLO allows 74%.
	done := make(chan struct{})
	defer func() { done <- struct{}{}; <-done }()
	go func() {
		defer close(done)
		for i, start := 0, time.Now(); ; i++ {
			select {
			case <-done:
				return
			case <-time.After(time.Until(start.Add(time.Duration(i) * time.Second / 29))):
			}
			for class, count := range files {
				r, err := n.Client.Get(t.Context(), api.GetRequest{Class: class, Name: fmt.Sprint(i % count)})
				if err != nil {
					t.Errorf("get: %v", err)
					continue
				}
				_, _ = io.Copy(io.Discard, r)
				_ = r.Close()
			}
		}
	}()
	rig.Eventually(t, "a migration is advised", func() bool {
		s, err := n.Client.Status(t.Context())
		return err == nil && slices.ContainsFunc(s.Alerts, func(a api.Alert) bool { return a.Event == "migration-advised" && a.Vat == "a" })
	})
	table := n.Ctl("migrate", "--dry-run")
	if t.Log(table.Stdout); !strings.Contains(table.Stdout, "1*  (small: a → b)") || len(rig.JSON[api.Moves](n, "moves").Moves) > 0 {
		t.Errorf("the advice is not to move the small class, or was acted on: %+v", table)
	}

	n.Configure(strings.Replace(config, "advise", "automatic", 1))
	rig.Must(t, n.Process.Signal(syscall.SIGHUP))
	var moves api.Moves
	rig.Eventually(t, "a migration is done", func() bool {
		moves, _ = n.Client.Moves(t.Context())
		return slices.ContainsFunc(moves.Moves, func(m api.Move) bool { return m.Kind == api.MoveMigration && m.State == api.MoveDone })
	})
	rig.Eventually(t, "no SLO is broken any more", func() bool {
		m, err := n.Client.Migrate(t.Context(), api.MigrateRequest{DryRun: true})
		return err == nil && m.Loss == 0 && m.MaxUtility > 0
	})
	moved, _ := filepath.Glob(memory + "/b/[a-z]*/*")
	if t.Log(n.Ctl("moves").Stdout); len(moved) != 1 || len(moves.Moves) != 1 {
		t.Errorf("%q moved, by %+v", moved, moves)
	}
	n.Check()
}

func TestDrainCommands(t *testing.T) {
	t.Parallel()
	n := rig.New(t, "n", strings.Replace(migrateConfig, "name = \"big\"", "name = \"big\"\nvats = [\"a\"]", 1))
	for _, class := range []string{"big", "small"} {
		rig.Must(t, os.Mkdir(n.Dir+"/a/"+class, 0o755))
		rig.Must(t, os.WriteFile(n.Dir+"/a/"+class+"/x", make([]byte, 8192), 0o644))
	}
	n.Start()
	for _, c := range []struct {
		args string
		code int
		want string
	}{
		{"drain nowhere", 2, "no vat"},
		{"drain a --dry-run", 3, "8.0 KiB will not fit elsewhere, and stays"},
		{"drain a --dry-run --json", 3, `"no_room_bytes":8192`},
		{"moves", 0, "no moves"},
		{"drain a --wait", 3, "left 1 file (8.0 KiB): no other vat has room"},
		{"status", 0, "draining"},
		{"moves --cancel-all", 0, "cancelled"},
		{"drain a --wait --delete", 0, "deleted 1 file "},
		{"undrain a", 0, "not draining"},
		{"ls", 0, "small"},
	} {
		if r := n.Ctl(strings.Fields(c.args)...); r.Code != c.code || !strings.Contains(r.Stdout+r.Stderr, c.want) {
			t.Errorf("vatctl %s: %+v, want exit %d and %q", c.args, r, c.code, c.want)
		}
	}
	n.Check()
}
