package versions

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/internal/wake"
	"github.com/vatd-project/vatd/store"
)

// A Register keeps the gaps: etcd in a cluster, and the state file on a lone node.
type Register interface {
	Gaps(context.Context) ([]cluster.Gap, error)
	SetGap(ctx context.Context, gap cluster.Gap, open bool) error
}

const (
	// SharedTrust is how long a reader goes on using what etcd has told it, and so how long a new gap takes to hold.
	SharedTrust = 500 * time.Millisecond
	// registerWait bounds a call of the register. After one that took so long, the next fail at once for as long again.
	registerWait = 2 * time.Second
	// closeWait is ample for a witness to review some thousand notes, and well within the time that a move's drafts are kept.
	closeWait, closePoll = 3 * time.Second, 100 * time.Millisecond
)

// Gaps is this node's view of the register. It is safe for concurrent use.
type Gaps struct {
	Register Register
	// Trust is how long a reading of the register is used.
	Trust time.Duration

	mu       sync.Mutex // held while the register works
	known    []cluster.Gap
	knownAt  time.Time
	declared map[cluster.Gap]time.Time // by this node, and from when every reader heeds each
	inUse    map[cluster.Gap]int       // by puts that are under way
	met      map[cluster.Gap]time.Time // by Spread, and when
	silence  error
	silentAt time.Time
}

func (g *Gaps) callLocked(ctx context.Context, call func(context.Context) error) error {
	if g.silence != nil && time.Since(g.silentAt) < registerWait {
		return g.silence
	}
	bounded, cancel := context.WithTimeout(ctx, registerWait)
	defer cancel()
	err := call(bounded)
	if err != nil && bounded.Err() != nil && ctx.Err() == nil {
		g.silence, g.silentAt = err, time.Now()
	}
	return err
}

// Known returns every gap whose put may have stored something by now.
func (g *Gaps) Known(ctx context.Context) ([]cluster.Gap, error) {
	return g.readSince(ctx, time.Now().Add(-g.Trust))
}

// Latest is Known, and also has the gaps that have only just been declared.
func (g *Gaps) Latest(ctx context.Context) ([]cluster.Gap, error) {
	return g.readSince(ctx, time.Now())
}

func (g *Gaps) readSince(ctx context.Context, since time.Time) ([]cluster.Gap, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.knownAt.After(since) {
		return g.known, nil
	}
	return g.readLocked(ctx)
}

func (g *Gaps) readLocked(ctx context.Context) (gaps []cluster.Gap, err error) {
	began := time.Now()
	err = g.callLocked(ctx, func(ctx context.Context) (err error) {
		gaps, err = g.Register.Gaps(ctx)
		return err
	})
	if err == nil {
		g.known, g.knownAt = gaps, began
		// etcd may have been restored from a snapshot.
		maps.DeleteFunc(g.declared, func(gap cluster.Gap, _ time.Time) bool { return !slices.Contains(gaps, gap) })
	}
	return gaps, err
}

func (g *Gaps) setLocked(ctx context.Context, gap cluster.Gap, open bool) error {
	g.knownAt = time.Time{}
	delete(g.declared, gap)
	return g.callLocked(ctx, func(ctx context.Context) error { return g.Register.SetGap(ctx, gap, open) })
}

func (g *Gaps) declareLocked(ctx context.Context, gap cluster.Gap) error {
	if _, done := g.declared[gap]; done {
		return nil
	} else if err := g.setLocked(ctx, gap, true); err != nil {
		return err
	}
	if g.declared == nil {
		g.declared = map[cluster.Gap]time.Time{}
	}
	g.declared[gap] = time.Now().Add(g.Trust)
	return nil
}

// Declare opens a gap for each vat, and returns once every reader heeds them. They
// stay open until done is called, even after an error, and then for as long as a note needs them.
func (g *Gaps) Declare(ctx context.Context, witness string, vats []string) (done func(), err error) {
	var heeded time.Time
	g.mu.Lock()
	g.useLocked(witness, vats, 1)
	for _, name := range vats {
		gap := cluster.Gap{Vat: name, Witness: witness}
		if err == nil {
			err = g.declareLocked(ctx, gap)
		}
		if g.declared[gap].After(heeded) {
			heeded = g.declared[gap]
		}
	}
	g.mu.Unlock()
	if err == nil && time.Until(heeded) > 0 && !wake.After(ctx, time.Until(heeded), nil) {
		err = ctx.Err()
	}
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.useLocked(witness, vats, -1)
	}, err
}

func (g *Gaps) useLocked(witness string, vats []string, change int) {
	if g.inUse == nil {
		g.inUse = map[cluster.Gap]int{}
	}
	for _, name := range vats {
		g.inUse[cluster.Gap{Vat: name, Witness: witness}] += change
	}
}

// Spread gives a vat the gaps of one that is about to move files to it, since an older copy may be among them.
// It first gives a gap that it has not met before some time to close: a copy that has moved can no longer be proven older.
func (g *Gaps) Spread(ctx context.Context, from, to string) error {
	gaps, err := g.Known(ctx)
	for err == nil && g.mayCloseSoon(gaps, from) && wake.After(ctx, closePoll, nil) {
		gaps, err = g.Known(ctx)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, gap := range gaps {
		spread := cluster.Gap{Vat: to, Witness: gap.Witness}
		if err == nil && gap.Vat == from && to != gap.Witness && !slices.Contains(gaps, spread) {
			err = g.setLocked(ctx, spread, true)
		}
	}
	return err
}

func (g *Gaps) mayCloseSoon(gaps []cluster.Gap, vat string) (soon bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.met == nil {
		g.met = map[cluster.Gap]time.Time{}
	}
	maps.DeleteFunc(g.met, func(gap cluster.Gap, _ time.Time) bool { return !slices.Contains(gaps, gap) })
	for _, gap := range gaps {
		if gap.Vat == vat {
			g.met[gap] = cmp.Or(g.met[gap], time.Now())
			soon = soon || time.Since(g.met[gap]) < closeWait
		}
	}
	return soon
}

// Tidy makes a witness's gaps those that its notes need, and reports whether any stays open.
// A gap that another has opened, as Spread does, is first added to every note.
func (g *Gaps) Tidy(ctx context.Context, book *Book) (open bool, _ error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	gaps, err := g.readLocked(ctx)
	if err != nil {
		return true, err
	}
	for _, gap := range gaps {
		if gap.Witness != book.Vat() {
			continue
		} else if _, own := g.declared[gap]; !own {
			book.addToAll(gap.Vat)
		}
		if g.inUse[gap] > 0 {
			open = true
		} else if book.Behind()[gap.Vat] == 0 {
			if err := g.setLocked(ctx, gap, false); err != nil {
				return true, err
			}
		}
	}
	for name := range book.Behind() {
		open = true
		if err := g.declareLocked(ctx, cluster.Gap{Vat: name, Witness: book.Vat()}); err != nil {
			return true, err
		}
	}
	return open, nil
}

// StoredGaps is the Register of a lone node. It answers from memory, so that it outlasts the state file's disk.
// Only Gaps may call it, as it has no lock.
type StoredGaps struct {
	table store.Table[[]cluster.Gap]
	gaps  []cluster.Gap
}

const gapsKey = "all"

// OpenStoredGaps reads what the last run left.
func OpenStoredGaps(s *store.Store) *StoredGaps {
	table := store.NewTable[[]cluster.Gap](s, "gaps")
	gaps, _, _ := table.Get(gapsKey) // the store has its own alert
	return &StoredGaps{table, gaps}
}

// Gaps implements Register.
func (s *StoredGaps) Gaps(context.Context) ([]cluster.Gap, error) { return s.gaps, nil }

// SetGap implements Register.
func (s *StoredGaps) SetGap(_ context.Context, gap cluster.Gap, open bool) error {
	s.gaps = slices.DeleteFunc(slices.Clone(s.gaps), func(other cluster.Gap) bool { return other == gap })
	if open {
		s.gaps = append(s.gaps, gap)
	}
	return s.table.Put(gapsKey, s.gaps)
}
