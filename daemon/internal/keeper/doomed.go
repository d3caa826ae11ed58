package keeper

import (
	"context"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// NextValue is the value of the next file that the vat would delete, even if it has room.
func (m MoveEnd) NextValue() float64 { return m.ledger.Last().NextValue }

// Levels lists the vat's cheapest data, from memory.
func (m MoveEnd) Levels(cfg *config.Config, now time.Time) []rules.Level {
	last := m.ledger.Last()
	return rules.Levels(cfg, last.Status.Totals, last.NextValue, last.FloorFrom, now)
}

// SharesShortage reports whether the named vat is on the same file system, and that is what
// limits this vat's room. A move between the two then frees nothing.
func (m MoveEnd) SharesShortage(other string) bool {
	last := m.ledger.Last()
	short := last.Room.Shortage()
	for _, n := range last.Neighbours {
		if n.Status.Name == other {
			return short.Disk >= short.Quota
		}
	}
	return false
}

// Doomed is what a vat would delete next.
type Doomed struct {
	// Files is in that order. One file stands for each object, as in rules.OnePerObject.
	Files []store.File
	// Short is what would still be lacking once all has gone that may.
	Short int64
}

// Doomed plans up to limit of the deletions that would leave lead bytes beyond the headroom.
func (m MoveEnd) Doomed(ctx context.Context, lead int64, limit int) (Doomed, error) {
	return once(ctx, m.await, asItIs, func(v *vat.Vat, p parts) (out Doomed, _ error) {
		ix, seen := p.indexer.Index(), 0
		left, _, err := p.reclaimer.Plan(v, m.ledger.Balance().Need.Plus(lead), 0, func(d store.Decision, _ rules.Shortage) bool {
			if rules.ForRoom(d) { // what has expired or is past a cap goes wherever it is
				out.Files = append(out.Files, decidedOn(ix, d)...)
			}
			seen++
			return seen < limit
		})
		if err != nil {
			return out, err
		} else if seen < limit {
			out.Short = max(left.Bytes(), 0)
		}
		out.Files, err = rules.OnePerObject(p.settings.Config, ix, out.Files)
		return out, err
	})
}

// decidedOn returns the file that a decision names, or one in the bundle that it names. The plan has just read them.
func decidedOn(ix *store.Index, d store.Decision) []store.File {
	if f, found, _ := ix.Get(d.Path); found {
		return []store.File{f}
	}
	members, _ := ix.Below(d.Path)
	return members[:min(len(members), 1)]
}
