package objects

import (
	"context"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/internal/wake"
)

// openingPoll is how often DirHolds looks whether a vat has read its pins, which takes about as long.
const openingPoll = 2 * time.Millisecond

// DirHolds is the holds on directories that some vats have.
type DirHolds struct {
	Holds []pins.DirHold `json:"holds"`
	// Classes has the directories that have been given a class on every vat.
	Classes []pins.DirHold `json:"classes,omitempty"`
	// Missing names the vats and nodes whose holds are not known.
	Missing []string `json:"missing,omitempty"`
}

// A ShareRequest hands the shared holds to a node's vats.
type ShareRequest struct {
	pins.View
	// Wait asks for an answer only once the vats have recorded them.
	Wait bool `json:"wait,omitempty"`
}

// DirHolds lists the holds on directories of this node's vats. It gives those that are just opening a moment.
func (p *Pins) DirHolds(ctx context.Context, _ api.Empty) (out DirHolds, _ error) {
	keepers := p.Vats.Current().Keepers
	opening, cancel := context.WithTimeout(ctx, keeper.SlowAfter)
	defer cancel()
	for opening.Err() == nil && slices.ContainsFunc(keepers, vats.Vat.Opening) {
		wake.After(opening, openingPoll, nil)
	}
	for _, k := range keepers {
		list := k.DirHolds()
		if list == nil {
			out.Missing = append(out.Missing, "vat "+k.Name())
			continue
		}
		for _, part := range *list {
			if part.ClassID != "" {
				out.Classes = append(out.Classes, part)
			} else {
				out.Holds = append(out.Holds, part)
			}
		}
	}
	return out, ctx.Err()
}

// Share has this node's vats adopt the shared holds. If it waits, it names those that failed to.
func (p *Pins) Share(ctx context.Context, req ShareRequest) (missing []string, _ error) {
	keepers := p.Vats.Current().Keepers
	_, errs := vats.Each(keepers, func(k vats.Vat) (api.Empty, error) {
		if req.Wait {
			return api.Empty{}, k.AdoptHolds(ctx, req.View)
		}
		k.OfferHolds(req.View)
		return api.Empty{}, nil
	})
	for i, err := range errs {
		if err != nil {
			missing = append(missing, "vat "+keepers[i].Name())
		}
	}
	return missing, ctx.Err()
}
