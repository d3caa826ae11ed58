package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/probe"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

// knee is the utilization past which an M/M/1 queue's response time is more than
// three service times, and climbs steeply.
const knee = 0.7

// calibration is a stored result, and the disk that it holds for.
type calibration struct {
	api.Calibration
	Marker string `json:"marker"`
}

func (n *Node) calibrationTable() store.Table[calibration] {
	return store.NewTable[calibration](n.store, "calibrations")
}

// probePlan checks a request, and returns with its plan the mean size of its requests.
func probePlan(req api.CalibrateRequest) (plan probe.Plan, size float64, err error) {
	seconds := cmp.Or(req.Duration, 15)
	plan = probe.Plan{Scratch: cmp.Or(req.Scratch, 1<<30), Duration: time.Duration(seconds * 1e9), Depth: cmp.Or(req.Depth, 1)}
	if plan.Scratch < probe.MinScratch || plan.Scratch > 1<<40 || !(seconds >= 0.1 && seconds <= 3600) || plan.Depth < 1 || plan.Depth > 32 || len(req.Segments) > 128 {
		return plan, 0, api.Errorf(api.CodeBadRequest, "give a scratch file of 8 MiB to 1 TiB, a duration of 0.1 s to an hour, a depth of 1 to 32, and at most 128 segments")
	}
	var requests, bytes float64
	for _, segment := range req.Segments {
		if len(segment) == 0 || slices.ContainsFunc(segment, func(r api.IO) bool { return r.Offset < 0 || r.Size < 0 }) {
			return plan, 0, api.Errorf(api.CodeBadRequest, "each segment needs requests, with no negative offset or size")
		}
		list := make([]probe.Request, len(segment))
		for i, r := range segment {
			list[i], requests, bytes = probe.Request(r), requests+1, bytes+float64(min(r.Size, probe.MaxRequest))
		}
		plan.Segments = append(plan.Segments, list)
	}
	if bytes == 0 {
		return plan, readload.Chunk, nil
	}
	return plan, bytes / requests, nil
}

func (n *Node) calibrate(ctx context.Context, req api.CalibrateRequest, progress func(done float64)) (api.Calibration, error) {
	s := n.current()
	k, found := s.keeper(req.Vat)
	if !found {
		return api.Calibration{}, api.Errorf(api.CodeBadRequest, "node %s has no vat %.100q; 'vatctl status' lists them, and each node calibrates its own", n.name, req.Vat)
	}
	plan, size, err := probePlan(req)
	if err == nil {
		err = k.AwaitKnown(ctx)
	}
	if err != nil {
		return api.Calibration{}, err
	}
	if _, promised := n.loads.book.Spare(k.Name()); promised && !req.Force {
		return api.Calibration{}, api.Errorf(api.CodeRefused, "streams are admitted on the disk of vat %s, and would miss their bounds meanwhile; withdraw them, or use --force", k.Name())
	}
	done, err := n.loads.beginCalibration(k)
	if err != nil {
		return api.Calibration{}, err
	}
	defer done()
	fit, marker, err := probeVat(ctx, k.Keeper, &plan, req, progress)
	if err != nil {
		return api.Calibration{}, err
	}
	m := fit.Model
	c := calibration{api.Calibration{Vat: k.Name(), Node: n.name, Time: n.clock.Now().UTC(), Seek: m.Seek, Bandwidth: m.Bandwidth, Delta: m.EffectiveLength(0),
		ReadLimit: knee * size / m.ServiceTime(size), RequestSize: size, Scratch: plan.Scratch, Overridden: k.config.Device != nil}, marker}
	c.Training.Max, c.Training.Mean = m.Errors(fit.Training)
	c.HeldOut.Max, c.HeldOut.Mean = m.Errors(fit.HeldOut)
	if err := n.calibrationTable().Put(k.Name(), c); err != nil {
		return api.Calibration{}, fmt.Errorf("store the result: %w", err)
	}
	n.loads.mu.Lock()
	n.loads.calibrations[k.Name()] = c
	n.loads.mu.Unlock()
	event.Calibrated.Log(n.log, fmt.Sprintf("vat %s: a request takes %.3g ms, and then moves %.0f MB/s", k.Name(), 1e3*m.Seek, m.Bandwidth/1e6), event.Vat(k.Name()))
	return c.Calibration, nil
}

// beginCalibration takes a vat's disk for one probe, whose I/O is not counted as load.
func (l *loads) beginCalibration(k localVat) (done func(), err error) {
	disk := k.Meter().Load().Disk
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.calibrating[disk] {
		return nil, api.Errorf(api.CodeUnavailable, "the disk of vat %s is being calibrated already; wait for that to end", k.Name())
	}
	l.calibrating[disk] = true
	resume := k.Meter().Probe()
	return func() {
		resume()
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.calibrating, disk)
	}, nil
}

// probeVat runs the plan on a draft, which is swept away even after a crash. It
// shrinks the plan's scratch file to the room there is, unless a size was asked for.
func probeVat(ctx context.Context, k *keeper.Keeper, plan *probe.Plan, req api.CalibrateRequest, progress func(float64)) (fit probe.Result, marker string, err error) {
	curve, err := retention.Constant(retention.MaxValue)
	if err != nil {
		return fit, "", err
	}
	u := &upload{claim: k.Claim(&config.Class{Class: retention.Class{Curve: curve}})}
	defer u.end()
	if u.claim.NoDelete = !req.MakeRoom; req.Scratch == 0 {
		room := k.Status().Room / 2
		if req.MakeRoom {
			room = max(room, k.Status().Usable/100)
		}
		plan.Scratch = max(min(plan.Scratch, room), probe.MinScratch)
	}
	plan.Scratch -= plan.Scratch % probe.MaxRequest
	if err := u.claim.Cover(ctx, plan.Scratch); err != nil {
		if !req.MakeRoom {
			err = fmt.Errorf("%w; give a smaller --scratch, or let the least valuable files go with --make-room", err)
		}
		return fit, "", fmt.Errorf("no scratch file of %d MiB: %w", plan.Scratch>>20, err)
	}
	if u.vat, err = k.Open(); err == nil {
		u.draft, err = u.vat.Create()
	}
	if err != nil {
		return fit, "", err
	}
	if fit, err = probe.Run(ctx, u.draft.File(), *plan, progress); errors.Is(err, probe.ErrNoDirectIO) {
		err = fmt.Errorf("%w; give the vat a device in the configuration instead", err)
	}
	return fit, u.vat.ID(), err
}
