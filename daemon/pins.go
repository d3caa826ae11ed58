package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/server"
	"github.com/vatd-project/vatd/vat"
)

const (
	maxReason = 1000
	maxHold   = 200 * 365 * 24 * time.Hour
)

// errNotPinned skips a vat on which there is nothing to undo.
var errNotPinned = errors.New("not pinned")

func (n *Node) hold(ctx context.Context, req api.HoldRequest) (api.Pins, error) {
	if req.For < 0 || req.For > maxHold.Seconds() || len(req.Reason) > maxReason {
		return api.Pins{}, api.Errorf(api.CodeBadRequest, "a hold lasts from 0 (for good) to 200 years, and its reason has at most %d bytes", maxReason)
	}
	caller, _ := server.CallerOf(ctx)
	hold := &vat.Hold{Since: n.clock.Now().UTC(), Reason: req.Reason, UID: caller.UID}
	if req.For > 0 {
		hold.Until = hold.Since.Add(time.Duration(req.For * float64(time.Second)))
	}
	return n.pin(ctx, req.Path, "held", func(pin *vat.Pin, _ vat.Pin) error {
		pin.Hold = hold
		return nil
	})
}

func (n *Node) release(ctx context.Context, req api.PathRequest) (api.Pins, error) {
	return n.pin(ctx, req.Path, "released", func(pin *vat.Pin, above vat.Pin) error {
		if pin.Hold == nil && above.Hold != nil {
			return api.Errorf(api.CodeBadRequest, "%q is held with all of %q; release that", req.Path, above.Path)
		} else if pin.Hold == nil {
			return errNotPinned
		}
		pin.Hold = nil
		return nil
	})
}

func (n *Node) reclass(ctx context.Context, req api.ReclassRequest) (api.Pins, error) {
	what := "given its own class again"
	if req.Class != "" {
		if _, err := n.current().class(req.Class); err != nil {
			return api.Pins{}, err
		}
		what = "reclassified as " + req.Class
	}
	return n.pin(ctx, req.Path, what, func(pin *vat.Pin, _ vat.Pin) error {
		if req.Class == "" && pin.Class == "" {
			return errNotPinned
		}
		pin.Class = req.Class
		return nil
	})
}

// pinWholeDirs makes a pin on a directory within the vats cover that directory on
// every vat, also on those that do not have it yet: its next file may be placed
// there. That takes a second round, marked by a trailing slash, so that a path
// which no vat has is still an error.
func pinWholeDirs[In any](n *Node, route string, pathOf func(*In) *api.Path, here handler[In, api.Pins]) handler[In, api.Pins] {
	pin := pinEverywhere(n, route, pathOf, here)
	return func(ctx context.Context, in In) (api.Pins, error) {
		path := pathOf(&in)
		if server.FromPeer(ctx) || filepath.IsAbs(string(*path)) {
			return pin(ctx, in)
		}
		*path = api.Path(strings.TrimRight(string(*path), "/"))
		out, err := pin(ctx, in)
		if err != nil || !slices.ContainsFunc(out.Pins, func(p api.Pin) bool { return p.Dir && (p.Held || p.Class != "") }) {
			return out, err
		}
		*path += "/"
		if all, err := pin(ctx, in); !hasCode(err, api.CodeNotFound) { // which is what undoing twice gives
			return all, err
		}
		return out, nil
	}
}

// pin edits a path's pin on every vat that has the path.
func (n *Node) pin(ctx context.Context, given api.Path, what string, edit func(pin *vat.Pin, heldAbove vat.Pin) error) (api.Pins, error) {
	out := api.Pins{Pins: []api.Pin{}}
	keepers, path, err := n.current().resolve(given)
	if err != nil {
		return out, err
	}
	caller, _ := server.CallerOf(ctx)
	ahead := strings.HasSuffix(string(given), "/") && !filepath.IsAbs(string(given)) // see pinWholeDirs
	var absent error = api.Errorf(api.CodeNotFound, "there is no file or directory %q; an object's path is CLASS/NAME", given)
	for _, k := range keepers {
		pin, err := k.Pin(ctx, path, ahead, fmt.Sprintf("%s by uid %d", what, caller.UID), edit)
		switch {
		case err == nil:
			out.Pins = append(out.Pins, n.describePin(k, pin))
		case errors.Is(err, errNotPinned):
			absent = api.Errorf(api.CodeNotFound, "there is nothing to undo on %q; 'vatctl holds' lists what there is", given)
		case errors.Is(err, &api.Error{Code: api.CodeUnavailable}):
			absent, out.Missing = err, append(out.Missing, "vat "+k.Name())
		case !errors.Is(err, fs.ErrNotExist):
			return out, fmt.Errorf("vat %s: %w", k.Name(), err)
		}
	}
	if len(out.Pins) == 0 {
		return out, absent
	}
	return out, nil
}

func (n *Node) describePin(k localVat, pin vat.Pin) api.Pin {
	out := api.Pin{Vat: k.Name(), Node: n.name, Path: api.Path(k.Path() + "/" + pin.Path), Dir: pin.Dir, Class: pin.Class}
	if pin.Hold != nil {
		out.Held, out.Until, out.Reason = true, pin.Hold.Until, pin.Hold.Reason
	}
	return out
}

func (n *Node) pins(ctx context.Context, _ api.Empty) (api.Pins, error) {
	out := api.Pins{Pins: []api.Pin{}}
	for _, k := range n.current().keepers {
		pins, err := k.Pins(ctx)
		if err != nil {
			out.Missing = append(out.Missing, "vat "+k.Name())
		}
		for _, pin := range pins {
			out.Pins = append(out.Pins, n.describePin(k, pin))
		}
	}
	return out, ctx.Err()
}
