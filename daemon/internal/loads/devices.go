// Package loads knows what this node's disks can do and what has been promised on
// them: each vat's device model, its calibration, and the admitted streams.
package loads

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/probe"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/daemon/internal/streams"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

// knee is the utilization past which an M/M/1 queue's response time is more than
// three service times, and climbs steeply.
const knee = 0.7

// readLimitKnee is the utilization that a configured read_limit is taken to stand for.
const readLimitKnee = 0.8

// Devices holds the model of each vat's device. Restore must be called first.
type Devices struct {
	Vats  *vats.Set
	Book  *streams.Book
	Store *store.Store
	Clock *clock.Clock
	Log   *slog.Logger

	mu           sync.Mutex
	calibrations map[string]calibration // by vat
	calibrating  map[string]bool        // by disk
}

// calibration is a stored result, and the disk that it holds for.
type calibration struct {
	api.Calibration
	Marker string `json:"marker"`
}

func (d *Devices) table() store.Table[calibration] {
	return store.NewTable[calibration](d.Store, "calibrations")
}

// Restore reads the stored calibrations. What cannot be read is done without: the store has its own alert.
func (d *Devices) Restore() {
	d.calibrations, d.calibrating = map[string]calibration{}, map[string]bool{}
	_ = d.table().Backward(func(c calibration) bool {
		d.calibrations[c.Vat] = c
		return true
	})
}

// Model is a vat's model: the configured one, or else the one calibrated
// on its present disk, or nil. Its measured load is k.Meter().Load().
func (d *Devices) Model(k vats.Vat) *device.Model {
	if k.Config.Device != nil {
		return k.Config.Device
	}
	id := k.Status().ID
	d.mu.Lock()
	defer d.mu.Unlock()
	if c, found := d.calibrations[k.Name()]; found && (id == "" || id == c.Marker) {
		return &device.Model{Seek: c.Seek, Bandwidth: c.Bandwidth, WriteBandwidth: c.WriteBandwidth, Sync: c.Sync}
	}
	return nil
}

// PlanningModel is a vat's device model, or else one whose knee is its read_limit, or nil.
func (d *Devices) PlanningModel(k vats.Vat) *device.Model {
	model := d.Model(k)
	if model == nil && k.Config.ReadLimit > 0 {
		model = &device.Model{Bandwidth: k.Config.ReadLimit / readLimitKnee}
	}
	return model
}

// probePlan checks a request, and returns with its plan the mean size of its requests.
func probePlan(req api.CalibrateRequest) (plan probe.Plan, size float64, err error) {
	// By default the probe runs for 15 s over 1 GiB, which is more than a disk's own cache holds.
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

// Calibrate measures a vat's device, and stores the result.
func (d *Devices) Calibrate(ctx context.Context, req api.CalibrateRequest, progress func(done float64)) (api.Calibration, error) {
	k, found := d.Vats.Current().Keeper(req.Vat)
	if !found {
		return api.Calibration{}, api.Errorf(api.CodeBadRequest, "node %s has no vat %.100q; 'vatctl status' lists them, and each node calibrates its own", d.Vats.Node, req.Vat)
	}
	plan, size, err := probePlan(req)
	if err == nil {
		err = k.AwaitKnown(ctx)
	}
	if err != nil {
		return api.Calibration{}, err
	}
	if _, _, promised := d.Book.Spare(k.Name()); promised && !req.Force {
		return api.Calibration{}, api.Errorf(api.CodeRefused, "streams are admitted on the disk of vat %s, and would miss their bounds meanwhile; withdraw them, or use --force", k.Name())
	}
	done, err := d.beginCalibration(k)
	if err != nil {
		return api.Calibration{}, err
	}
	defer done()
	fit, marker, err := probeVat(ctx, k.Keeper, &plan, req, progress)
	if err != nil {
		return api.Calibration{}, err
	}
	m := fit.Model
	c := calibration{api.Calibration{Vat: k.Name(), Node: d.Vats.Node, Time: d.Clock.Now().UTC(), Seek: m.Seek, Bandwidth: m.Bandwidth, Delta: m.EffectiveLength(0), WriteBandwidth: m.WriteBandwidth, Sync: m.Sync,
		ReadLimit: knee * size / m.ServiceTime(size), RequestSize: size, Scratch: plan.Scratch, Overridden: k.Config.Device != nil}, marker}
	c.Training.Max, c.Training.Mean = m.Errors(fit.Training)
	c.HeldOut.Max, c.HeldOut.Mean = m.Errors(fit.HeldOut)
	if err := d.table().Put(k.Name(), c); err != nil {
		return api.Calibration{}, fmt.Errorf("store the result: %w", err)
	}
	d.mu.Lock()
	d.calibrations[k.Name()] = c
	d.mu.Unlock()
	event.Calibrated.Log(d.Log, fmt.Sprintf("vat %s: a request takes %.3g ms, and then moves %.0f MB/s", k.Name(), 1e3*m.Seek, m.Bandwidth/1e6), event.Vat(k.Name()))
	return c.Calibration, nil
}

// beginCalibration takes a vat's disk for one probe, whose I/O is not counted as load.
func (d *Devices) beginCalibration(k vats.Vat) (done func(), err error) {
	disk := k.Meter().Load().Disk
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.calibrating[disk] {
		return nil, api.Errorf(api.CodeUnavailable, "the disk of vat %s is being calibrated already; wait for that to end", k.Name())
	}
	d.calibrating[disk] = true
	resume := k.Meter().Probe()
	return func() {
		resume()
		d.mu.Lock()
		defer d.mu.Unlock()
		delete(d.calibrating, disk)
	}, nil
}

// probeVat runs the plan on a draft, which is swept away even after a crash. It
// shrinks the plan's scratch file to the room there is, unless a size was asked for.
func probeVat(ctx context.Context, k *keeper.Keeper, plan *probe.Plan, req api.CalibrateRequest, progress func(float64)) (fit probe.Result, marker string, err error) {
	curve, err := retention.Constant(retention.MaxValue)
	if err != nil {
		return fit, "", err
	}
	claim := k.Claim(&config.Class{Class: retention.Class{Curve: curve}})
	defer claim.Release()
	claim.NoDelete = !req.MakeRoom
	if req.Scratch == 0 {
		// Take half of the free room, or with MakeRoom up to 1% of the vat.
		room := k.Status().Room / 2
		if req.MakeRoom {
			room = max(room, k.Status().Usable/100)
		}
		plan.Scratch = max(min(plan.Scratch, room), probe.MinScratch)
	}
	plan.Scratch -= plan.Scratch % probe.MaxRequest
	if err := claim.Cover(ctx, plan.Scratch); err != nil {
		if !req.MakeRoom {
			err = fmt.Errorf("%w; give a smaller --scratch, or let the least valuable files go with --make-room", err)
		}
		return fit, "", fmt.Errorf("no scratch file of %d MiB: %w", plan.Scratch>>20, err)
	}
	v, err := k.Open()
	if err != nil {
		return fit, "", err
	}
	defer v.Close()
	draft, err := v.Create()
	if err != nil {
		return fit, "", err
	}
	defer draft.Discard()
	fit, err = probe.Run(ctx, draft.File(), *plan, progress)
	if errors.Is(err, probe.ErrNoDirectIO) {
		err = fmt.Errorf("%w; give the vat a device in the configuration instead", err)
	}
	return fit, v.ID(), err
}
