package daemon

import (
	"context"
	"fmt"
	"sync"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

// onEach runs fn on the vats side by side, and returns each one's outcome in order.
func onEach[T any](keepers []localVat, fn func(localVat) (T, error)) ([]T, []error) {
	results, errs := make([]T, len(keepers)), make([]error, len(keepers))
	var wg sync.WaitGroup
	for i, k := range keepers {
		wg.Go(func() { results[i], errs[i] = fn(k) })
	}
	wg.Wait()
	return results, errs
}

func (n *Node) reclaim(ctx context.Context, req api.ReclaimRequest) (api.Reclaimed, error) {
	out := api.Reclaimed{Deleted: []api.Decision{}}
	keepers, err := n.current().named(req.Vat)
	if err != nil {
		return out, err
	} else if req.Free < 0 || req.Free > maxWrite {
		return out, api.Errorf(api.CodeBadRequest, "free %d is out of range; give the bytes to make room for", req.Free)
	}
	results, errs := onEach(keepers, func(k localVat) (api.Reclaimed, error) { return k.Reclaim(ctx, req.Free, req.DryRun) })
	for i, r := range results {
		out.Deleted, out.Problems = append(out.Deleted, r.Deleted...), append(out.Problems, r.Problems...)
		out.Files, out.Bytes, out.ShortfallBytes = out.Files+r.Files, out.Bytes+r.Bytes, out.ShortfallBytes+r.ShortfallBytes
		if errs[i] != nil {
			out.Problems = append(out.Problems, errs[i].Error())
		}
	}
	return out, ctx.Err()
}

func (n *Node) rescan(ctx context.Context, req api.RescanRequest) (api.Status, error) {
	keepers, err := n.current().named(req.Vat)
	if err != nil {
		return api.Status{}, err
	}
	_, errs := onEach(keepers, func(k localVat) (api.Empty, error) { return api.Empty{}, k.Rescan(ctx, req.Rebuild) })
	if len(keepers) == 1 && errs[0] != nil {
		return api.Status{}, errs[0]
	}
	return n.Status(), ctx.Err() // which says why any vat could not be scanned
}

// check is the one consistency checker: the store in itself, then against each disk.
func (n *Node) check(ctx context.Context, _ api.Empty) (api.Checked, error) {
	findings, err := n.store.Check()
	out := api.Checked{Findings: append([]string{}, findings...)}
	if err != nil {
		out.Findings = append(out.Findings, err.Error())
	}
	keepers := n.current().keepers
	differences, errs := onEach(keepers, func(k localVat) ([]string, error) { return k.Compare(ctx) })
	for i, k := range keepers {
		if out.Findings, out.Files = append(out.Findings, differences[i]...), out.Files+k.Status().Files; errs[i] != nil {
			out.Findings = append(out.Findings, "not checked: "+errs[i].Error())
		}
	}
	return out, ctx.Err()
}

func (n *Node) confirm(ctx context.Context, req api.ConfirmRequest) (api.Empty, error) {
	if req.Clock == (req.Vat != "") {
		return api.Empty{}, api.Errorf(api.CodeBadRequest, "name a vat or the clock, and not both")
	}
	if req.Clock {
		skew := n.clock.Read().Skew
		if skew == 0 {
			return api.Empty{}, api.Errorf(api.CodeBadRequest, "the clock has not jumped, and waits for no confirmation")
		}
		n.clock.Accept()
		event.Confirmed.Log(n.log, fmt.Sprintf("an admin has confirmed the date's jump of %s", days(skew)))
		n.watchClock()
		return api.Empty{}, n.saveClock()
	}
	keepers, err := n.current().named(req.Vat)
	if err != nil {
		return api.Empty{}, err
	}
	return api.Empty{}, keepers[0].Confirm(ctx)
}
