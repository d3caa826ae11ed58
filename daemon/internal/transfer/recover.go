package transfer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/store"
)

// An Intent is a batch whose files may be on both vats. Its JSON is stored.
type Intent struct {
	Batch
	Job    string    `json:"job"`
	Time   time.Time `json:"time"`
	Reason string    `json:"reason"`
	Files  []Pair    `json:"files,omitempty"`
	// Retract has the copies that are known to be surplus.
	Retract []Identity `json:"retract,omitempty"`
}

// A Pair is a file and its copy.
type Pair struct {
	Original Identity `json:"original"`
	Copy     Identity `json:"copy"`
}

// Paths lists the names that the intent is about. They must not move again until it is dropped.
func (i Intent) Paths() (paths []api.Path) {
	ids := slices.Clone(i.Retract)
	for _, pair := range i.Files {
		ids = append(ids, pair.Original)
	}
	for _, id := range ids {
		if id.Bundle != "" {
			paths = append(paths, id.Bundle)
		}
		for _, name := range id.Names {
			paths = append(paths, name.Path)
		}
	}
	return paths
}

// A Journal keeps intents durably, by their tokens.
type Journal interface {
	Record(Intent) error
	Drop(Intent) error
}

// Recover leaves each file of an interrupted batch on one vat, and returns
// those that ended up moved. It can be interrupted and run again. A copy is
// removed only where the original was just seen, so doubt leaves two and never none.
func Recover(ctx context.Context, intent Intent, source *keeper.Keeper, peer Peer, log *store.Store) (moved []Identity, err error) {
	ctx, cancel := context.WithTimeout(ctx, callWait)
	defer cancel()
	var originals, copies []Identity
	for _, pair := range intent.Files {
		originals, copies = append(originals, pair.Original), append(copies, pair.Copy)
	}
	there, err := peer.Settle(ctx, Settlement{Batch: intent.Batch, Retract: intent.Retract, Ask: copies})
	if err != nil || len(copies) == 0 {
		return nil, err
	} else if len(there.Whole) != len(copies) {
		return nil, errors.New("the receiver's answer does not match the batch")
	}
	here, err := source.Moves().Present(ctx, moveFiles(originals))
	if err != nil {
		return nil, err
	}
	for i, id := range originals {
		if there.Whole[i] && id.count(here) < len(id.Names) {
			moved = append(moved, id)
		}
	}
	if len(moved) > 0 {
		// The log takes a batch's departures at once, after the last unlink.
		logged, _ := log.Decisions(moved[0].loggedAs(), 1, func(d store.Decision) bool {
			return d.Time == intent.Time.UnixNano() && d.Vat == intent.From
		})
		if len(logged) == 0 {
			if _, err := source.Moves().Depart(ctx, keeper.Departure{Files: moveFiles(moved), Resumed: true, Record: intent.record(), Unlinked: func() {}}); err != nil {
				return nil, err
			}
		}
		if here, err = source.Moves().Present(ctx, moveFiles(originals)); err != nil {
			return nil, err
		}
	}
	var surplus []Identity
	for _, id := range copies {
		id.Names = slices.DeleteFunc(slices.Clone(id.Names), func(n Name) bool { return !here[string(n.Path)] })
		if len(id.Names) > 0 {
			surplus = append(surplus, id)
		}
	}
	_, err = peer.Settle(ctx, Settlement{Batch: intent.Batch, Retract: surplus})
	return moved, err
}
