package objects

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/route"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

// Limits on a hold. The longest still fits in a time.Duration.
const (
	maxReason = 1000
	maxHold   = 200 * 365 * 24 * time.Hour
)

// Pins sets and lists the holds and reclassifications on this node's vats.
type Pins struct {
	Vats  *vats.Set
	Clock *clock.Clock
}

// Hold keeps a file or directory from being deleted. It never shortens a hold that is there.
func (p *Pins) Hold(ctx context.Context, req api.HoldRequest) (api.Pins, error) {
	if req.For < 0 || req.For > maxHold.Seconds() || len(req.Reason) > maxReason {
		return api.Pins{}, api.Errorf(api.CodeBadRequest, "a hold lasts from 0 (for good) to 200 years, and its reason has at most %d bytes", maxReason)
	}
	caller, _ := server.CallerOf(ctx)
	hold := &vat.Hold{Since: p.Clock.Now().UTC(), Reason: req.Reason, UID: caller.UID}
	if req.For > 0 {
		hold.Until = hold.Since.Add(time.Duration(req.For * float64(time.Second)))
	}
	return p.pin(ctx, req.Path, pins.Change{Hold: hold, What: "held"})
}

// Release ends a hold.
func (p *Pins) Release(ctx context.Context, req api.PathRequest) (api.Pins, error) {
	return p.pin(ctx, req.Path, pins.Change{Release: true, What: "released"})
}

// Reclass gives a file or directory another class, or its own again.
func (p *Pins) Reclass(ctx context.Context, req api.ReclassRequest) (api.Pins, error) {
	what := "given its own class again"
	if req.Class != "" {
		if _, err := p.Vats.Current().KnownClass(req.Class); err != nil {
			return api.Pins{}, err
		}
		what = "reclassified as " + req.Class
	}
	return p.pin(ctx, req.Path, pins.Change{Class: req.Class, What: what})
}

// pin edits a path's pin on every vat that has the path.
func (p *Pins) pin(ctx context.Context, given api.Path, change pins.Change) (api.Pins, error) {
	out := api.Pins{Pins: []api.Pin{}}
	keepers, path, err := p.Vats.Current().Resolve(given)
	if err != nil {
		return out, err
	}
	caller, _ := server.CallerOf(ctx)
	change.What = fmt.Sprintf("%s by uid %d", change.What, caller.UID)
	change.Ahead = strings.HasSuffix(string(given), "/") && !filepath.IsAbs(string(given)) // see reclass in package fleet
	var absent error = api.Errorf(api.CodeNotFound, "there is no file or directory %q; an object's path is CLASS/NAME", given)
	var away error
	for _, k := range keepers {
		pin, err := k.Pin(ctx, path, change)
		switch {
		case err == nil:
			out.Pins = append(out.Pins, p.describePin(k, pin))
		case errors.Is(err, pins.ErrNotPinned):
			absent = api.Errorf(api.CodeNotFound, "there is nothing to undo on %q; 'vatctl holds' lists what there is", given)
		case route.HasCode(err, api.CodeUnavailable):
			away, out.Missing = err, append(out.Missing, "vat "+k.Name())
		case !errors.Is(err, fs.ErrNotExist):
			return out, fmt.Errorf("vat %s: %w", k.Name(), err)
		}
	}
	if len(out.Pins) == 0 {
		return out, cmp.Or(away, absent)
	}
	return out, nil
}

func (p *Pins) describePin(k vats.Vat, pin vat.Pin) api.Pin {
	out := api.Pin{Vat: k.Name(), Node: p.Vats.Node, Path: api.Path(k.Path() + "/" + pin.Path), Dir: pin.Dir, Class: pin.Class}
	out.Shared = pin.Released != "" || pin.Hold != nil && pin.Hold.ID != ""
	if pin.Hold != nil {
		out.Held, out.Until, out.Reason = true, pin.Hold.Until, pin.Hold.Reason
	}
	return out
}

// List returns the pins of all vats.
func (p *Pins) List(ctx context.Context) (api.Pins, error) {
	out := api.Pins{Pins: []api.Pin{}}
	for _, k := range p.Vats.Current().Keepers {
		list, err := k.Pins(ctx)
		if err != nil {
			out.Missing = append(out.Missing, "vat "+k.Name())
		}
		for _, pin := range list {
			out.Pins = append(out.Pins, p.describePin(k, pin))
		}
	}
	return out, ctx.Err()
}
