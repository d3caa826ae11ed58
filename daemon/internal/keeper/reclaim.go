package keeper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper/ledger"
	"github.com/vatd-project/vatd/daemon/internal/keeper/reclaimer"
	"github.com/vatd-project/vatd/daemon/internal/keeper/sizes"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// maxListed bounds the files that one vat lists in an answer. All are counted.
const maxListed = 200_000

// Reclaim deletes all that has to go, and enough more to leave extra bytes
// beyond the headroom. With dryRun it only names the files.
func (k *Keeper) Reclaim(ctx context.Context, extra int64, dryRun bool) (api.Reclaimed, error) {
	var out api.Reclaimed
	most := int64(rules.Unbounded)
	if s := k.Status(); s.CapacityBytes > 0 {
		most = max(s.CapacityBytes-s.HeadroomBytes, 0)
	}
	if !dryRun && extra > most {
		return out, api.Errorf(api.CodeRefused, "vat %s can hold only %s, so it cannot free %s; nothing was deleted there", k.name, rules.Size(most), rules.Size(extra))
	}
	collect := func(decisions []store.Decision) {
		for _, d := range decisions {
			list(&out, d, k.path)
		}
	}
	problem := func(s Status) {
		out.Problems = append(out.Problems, fmt.Sprintf("vat %s is %s: %s", k.name, s.State, s.Detail))
	}
	short := func(need rules.Shortage) {
		why := "whatever is left is held, younger than min_age, within min_size, open for writing or of no class"
		if extra > most {
			why = "it can hold only " + rules.Size(most)
		}
		out.ShortfallBytes = max(need.Bytes(), 0)
		if need.Any() {
			out.Problems = append(out.Problems, fmt.Sprintf("vat %s stays %s short: %s", k.name, rules.Size(need.Bytes()), why))
		}
	}
	least, fell := int64(rules.Unbounded), time.Now() // the shortage at its smallest, and when it got there
	r := request{needs: scanned, collect: collect, run: func(v *vat.Vat, p parts) (bool, error) {
		more, err := p.reclaimer.DeleteBatch(v, extra)
		need, s := k.ledger.Balance().Need.Plus(extra), k.Status()
		left := need.At(0).Bytes()
		if left < least || !p.reclaimer.Relying() {
			least, fell = left, time.Now()
		}
		if err != nil || more || p.reclaimer.HeldBack() {
			return false, err
		} else if !k.ledger.Last().State.MayDelete || s.State == api.StateCrowded {
			problem(s)
		} else if time.Since(fell) > k.env.Patience.Free { // the other vat may not have been asked
			out.ShortfallBytes = max(left, 0)
			out.Problems = append(out.Problems, fmt.Sprintf("vat %s stays %s short: the cheapest files of its file system are on another vat; reclaim on all vats", k.name, rules.Size(left)))
		} else if p.reclaimer.Waiting() && need.At(0).Any() || p.reclaimer.Sizes.Unfinished() {
			return false, nil
		} else if p.reclaimer.Exhausted() {
			short(need.At(retention.MaxValue))
		}
		return true, nil
	}}
	if dryRun {
		r.collect, r.run = nil, func(v *vat.Vat, p parts) (bool, error) {
			need, s := k.ledger.Balance().Need.Plus(extra), k.Status()
			switch s.State {
			case api.StateReadOnly:
				problem(s)
				return true, nil
			case api.StateCrowded:
				problem(s)
				need = rules.Need{} // only what has expired goes
			}
			emptying := p.reclaimer.NewEmptying(v)
			left, _, err := p.reclaimer.Plan(v, need, reclaimer.AllProbes, func(d store.Decision, _ rules.Shortage) bool {
				collect([]store.Decision{d})
				collect(emptying.Without(d.Path, d.Class))
				return ctx.Err() == nil
			})
			short(left)
			return true, err
		}
	}
	if err := k.await(ctx, r); err != nil {
		return api.Reclaimed{}, err
	}
	return out, nil
}

func list(out *api.Reclaimed, d store.Decision, root string) {
	if d.Action == string(api.ActionPruned) {
		out.Directories++
		if len(out.Pruned) < maxListed {
			out.Pruned = append(out.Pruned, Explain(d, root))
		}
		return
	}
	out.Files, out.Bytes = out.Files+1, out.Bytes+d.Bytes
	if len(out.Deleted) < maxListed {
		out.Deleted = append(out.Deleted, Explain(d, root))
	}
}

// Explain puts a logged decision about the vat at root into the API's terms.
func Explain(d store.Decision, root string) api.Decision {
	out := api.Decision{Time: time.Unix(0, d.Time).UTC(), Action: api.Action(d.Action), Reason: d.Reason, Vat: d.Vat, Class: d.Class,
		Bytes: d.Bytes, Age: time.Duration(d.Age).Seconds(), Value: d.Value}
	if d.Path != "" {
		out.Path = api.Path(vat.Join(root, d.Path))
	}
	return out
}

// Preview scans a vat that need not be marked, into an index of its own, and
// says what a first pass would delete. It changes nothing on the vat.
func Preview(ctx context.Context, cfg *config.Config, name string) (_ Status, _ api.Reclaimed, err error) {
	dir, err := os.MkdirTemp("", "vatd-preview-")
	if err != nil {
		return Status{}, api.Reclaimed{}, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	s, err := store.Open(dir)
	if err != nil {
		return Status{}, api.Reclaimed{}, err
	}
	defer s.Close()
	quiet := slog.New(slog.DiscardHandler)
	k := New(name, cfg, Env{Store: s, Clock: clock.New(time.Now, clock.Saved{}), Log: quiet, Alerts: event.NewAlerts(quiet, ""),
		StateChanged: func(string) {}, Arrived: func(string, int64) {}, Grew: func(string, string, ledger.Growth) {}, Calls: func() int64 { return 0 },
		FileSystems: &ledger.FileSystems{}, Census: &sizes.Census{}, Reach: &sizes.Reach{}, Gates: &diskio.Gates{}, Meter: readload.New(func(string, float64) {}), Patience: DefaultPatience, previewOnly: true})
	ctx, stop := context.WithCancel(ctx)
	go k.Run(ctx)
	doomed, err := k.Reclaim(ctx, 0, true)
	stop()
	return k.Status(), doomed, err
}
