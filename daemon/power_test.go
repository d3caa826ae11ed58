package daemon

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

const powerConfig = `log_entries = 10000000
[migration]
mode = "off"
max_rate = "1GB/s"
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "1536KiB"
headroom = "20%"
[[vat]]
name = "b"
path = "$DIR/b"
capacity = "1536KiB"
headroom = "20%"
[[class]]
name = "c"
curve = { shape = "exponential", initial = 50, half_life = "1h" }
`

// TestPowerCuts cuts the power under a daemon that is busy with puts, overwrites,
// holds, deletions and drains. Under VATD_LONG=1 it does so 500 times in all.
func TestPowerCuts(t *testing.T) {
	cuts := len(powerFailures)
	if os.Getenv("VATD_LONG") != "" {
		cuts = 250
	}
	for kind, size := range map[string]int64{"ext4": 64 * mib, "xfs": 300 * mib} {
		t.Run(kind, func(t *testing.T) {
			disktest.AsRoot(t, []string{"mkfs." + kind}, func() {
				p := &powerRig{moveDaemon: &moveDaemon{bench: newBench(t, powerConfig), traps: t.TempDir()}, t: t,
					disks: map[string]disktest.Image{}, rng: rand.New(rand.NewPCG(29, uint64(size)))}
				for _, name := range []string{"a", "b", "state"} {
					p.disks[name] = disktest.NewImage(t, kind, size)
					p.disks[name].Mount(p.path(name))
				}
				p.mark()
				p.run(cuts)
			})
		})
	}
}

// powerFailures are the orders in which disks and the daemon lose power. While
// some disks are gone and the daemon is not, it sees their errors.
var powerFailures = [][]string{{"a", "b", "state", "daemon"}, {"a", "daemon"}, {"b", "daemon", "state"}, {"daemon", "state", "b", "a"}}

type powerRig struct {
	*moveDaemon
	t       *testing.T
	disks   map[string]disktest.Image
	inMoves int // the cuts that were aimed at a move, and hit it
	rng     *rand.Rand
}

func (p *powerRig) run(cuts int) {
	ledger := newPowerLedger(p.bench)
	p.t.Cleanup(func() {
		p.kill()
		if log := p.logged(); p.t.Failed() {
			p.t.Logf("the end of the daemon's log:\n%s", log[max(len(log)-6000, 0):])
		}
	})
	p.powerOn()
	for cut := range cuts {
		ctx, stop := context.WithCancel(p.t.Context())
		var actors sync.WaitGroup
		for writer := range powerWriters {
			rng := rand.New(rand.NewPCG(p.rng.Uint64(), 0))
			actors.Go(func() { ledger.write(ctx, writer, rng) })
		}
		first := p.rng.IntN(2)
		actors.Go(func() { p.drainInTurn(ctx, ledger, first) })
		resume := p.awaitInstant(ledger)
		failure := powerFailures[cut%len(powerFailures)]
		for _, part := range failure {
			if part == "daemon" {
				p.kill()
			} else {
				disktest.CutPower(p.t, p.path(part))
				resume()
				time.Sleep(time.Duration(p.rng.IntN(3000)) * time.Microsecond) // until the next goes
			}
		}
		resume()
		stop()
		actors.Wait()
		for name, disk := range p.disks {
			if slices.Contains(failure, name) {
				disktest.Unmount(p.t, p.path(name))
				disk.Mount(p.path(name))
			}
		}
		p.powerOn()
		if faults := ledger.compare(); len(faults) > 0 {
			p.t.Fatalf("after cut %d, of %v: %q", cut, failure, faults)
		}
		if checked, err := p.Check(p.ctx); err != nil || len(checked.Findings) > 0 {
			p.t.Fatalf("after cut %d, of %v, the checker found %q (%v)", cut, failure, checked.Findings, err)
		}
	}
	p.t.Logf("%d cuts, %d of them in the last steps of a move: %d puts and %d holds acknowledged, %d files deleted and %d moved",
		cuts, p.inMoves, ledger.puts.Load(), ledger.holds.Load(), ledger.logged[api.ActionDeleted], ledger.logged[api.ActionMoved])
	if ledger.holds.Load() == 0 || ledger.logged[api.ActionDeleted] == 0 {
		p.t.Error("too little has happened")
	}
}

// awaitInstant returns after a random number of calls or, half of the time, with a
// move stopped between two of its last steps. Chance alone would seldom hit those.
func (p *powerRig) awaitInstant(ledger *powerLedger) (resume func()) {
	const mostCalls = 400 // in which the vats turn over about once
	instant := ledger.calls.Load() + 1 + p.rng.Int64N(mostCalls)
	if p.rng.IntN(2) == 0 {
		eventually(p.t, "the instant of the cut", func() bool { return ledger.calls.Load() >= instant })
		return func() {}
	}
	// The daemon waits in the step until the process named in the trap has been reaped.
	steps, bait := moveSteps[slices.Index(moveSteps, "intended"):], exec.Command("sleep", "1h")
	bait.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(p.t, bait.Start())
	trap := filepath.Join(p.traps, steps[p.rng.IntN(len(steps))])
	must(p.t, os.WriteFile(trap, fmt.Append(nil, bait.Process.Pid), 0o644))
	eventually(p.t, "a move reaches "+trap, func() bool {
		_, err := os.Stat(trap)
		return err != nil || ledger.calls.Load() >= instant+2*mostCalls
	})
	if os.Remove(trap) != nil {
		p.inMoves++
	}
	return sync.OnceFunc(func() { _, _ = bait.Process.Kill(), bait.Wait() }) // it ends by the signal
}

// drainInTurn drains one vat for a while, and then the other.
func (p *powerRig) drainInTurn(ctx context.Context, ledger *powerLedger, turn int) {
	const callsPerTurn = 300
	for ; ctx.Err() == nil; turn++ {
		vats := []string{"a", "b"}
		name, until := vats[turn%2], ledger.calls.Load()+callsPerTurn
		// Any call may fail, as the power goes. Without room on the other vat little would move.
		_, _ = p.Reclaim(ctx, api.ReclaimRequest{Vat: vats[1-turn%2], Free: 900 * kib})
		_, _ = p.Drain(ctx, api.DrainRequest{Vat: name, Delete: true})
		for ctx.Err() == nil && ledger.calls.Load() < until {
			time.Sleep(time.Millisecond)
		}
		_ = p.Undrain(ctx, api.UndrainRequest{Vat: name})
	}
}

// powerOn starts the daemon, and waits until it has recovered and is at rest.
func (p *powerRig) powerOn() {
	p.launch()
	eventually(p.t, "both vats are open", func() bool {
		s, err := p.Status(p.ctx)
		for _, v := range s.Vats {
			_ = p.Undrain(p.ctx, api.UndrainRequest{Vat: v.Name}) // it may not be draining
		}
		return err == nil && !slices.ContainsFunc(s.Vats, func(v api.VatStatus) bool { return v.State != api.StateOK })
	})
	p.reclaim()
}

func (p *powerRig) kill() {
	if p.cmd != nil {
		_, _ = p.cmd.Process.Kill(), p.cmd.Wait() // it ends by the signal
		p.cmd = nil
		p.Close()
	}
}

func TestNameOfAnInterruptedMoveTakesNoPut(t *testing.T) {
	b, step := moveBench(t, "", moveRoomy, moveRoomy)
	b.write("a/gold/f", kib, day)
	step.Store(new(func(name string) {
		if name == "named" {
			must(t, os.Rename(b.path("b"), b.path("away")))
		}
	}))
	overwrite := func() error {
		_, err := b.Put(b.ctx, api.PutRequest{Class: "gold", Name: "f", Overwrite: true}, strings.NewReader("newer"))
		return err
	}
	_, err := b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
	must(t, err)
	b.awaitAlert(event.MoveUnsettled, "a", "interrupted")
	must(t, b.Undrain(b.ctx, api.UndrainRequest{Vat: "a"}))
	wantError(t, overwrite(), api.CodeUnavailable, "was interrupted")

	must(t, os.Rename(b.path("away"), b.path("b")))
	eventually(t, "the name takes a put", func() bool { return overwrite() == nil })
	if b.wantObject("gold", "f", "newer"); b.exists("a/gold/f") == b.exists("b/gold/f") {
		t.Errorf("the vats have %v and %v", b.files("a"), b.files("b"))
	}
}
