package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/policy/retention"
	"github.com/vatd-project/vatd/store"
)

const (
	// A batch takes about this long, unless one file takes longer. It is what a crash or a cancellation loses.
	batchTime     = time.Second
	maxBatchBytes = 64 << 20
	// A planned move gives up when so many files have stayed, and none has moved.
	maxFruitless = 1000
	surveyEvery  = 5 * time.Second
	noRoom       = "no other vat has room for it"
)

var errIncoming = errors.New("more can still land on the vat")

// A pass goes once through the files of a job.
type pass struct {
	*Mover
	job   *job
	id    string
	order Order
	evict bool // delete what no vat has room for
	// These are for the spiller: what the log says of a file, and the most that may be deleted for one of some value.
	reason string
	price  func(value float64) float64

	source     *keeper.Keeper
	pace       *transfer.Pace
	survey     Survey
	surveyed   time.Time
	failed     map[string]error // the targets that this pass has given up on
	unsettled  map[api.Path]bool
	tried      map[string]bool // the members of objects that this pass has dealt with
	progress   bool
	refused    bool // a target had no room for some file
	pinChanged bool // a file has stayed only for that reason
	stays      []api.Stay
	stayed     int64 // files
}

func (p *pass) run(ctx context.Context, gate transfer.Gate) (err error) {
	var found bool
	if p.source, found = p.host.Keeper(p.order.From); !found {
		return errNoVat
	}
	incoming := p.source.Incoming() // before the index is read, which then has all that has landed
	if err := p.source.AwaitScans(ctx); err != nil {
		return err
	}
	p.set(p.job, func(move *api.Move) { move.State, move.Detail = api.MoveRunning, "" })
	// Whether it is admitted matters only once there is something to send.
	p.pace, _ = transfer.NewPace(gate, p.order.Expected, func() float64 { return p.speed(p.order) })
	p.failed, p.unsettled, p.tried = map[string]error{}, map[api.Path]bool{}, map[string]bool{}
	p.noteUnsettled()
	if p.order.Kind == api.MoveDrain {
		err = p.drain(ctx)
	} else {
		err = p.parts(ctx)
	}
	for vat, failure := range p.failed {
		if len(p.stays) > 0 || len(p.unsettled) > 0 {
			err = cmp.Or(err, fmt.Errorf("vat %s: %w", vat, failure))
		}
	}
	if err == nil && incoming != "" && p.order.Kind == api.MoveDrain && !p.progress {
		err = fmt.Errorf("%w: %s", errIncoming, incoming)
	} else if err == nil && len(p.unsettled) > 0 {
		err = errors.New("an interrupted batch waits for its target to answer")
	} else if err == nil && !p.progress && p.pinChanged {
		err = fmt.Errorf("a file is to be copied again: %w", keeper.ErrPinChanged)
	} else if err == nil && !p.progress && len(p.stays) == 0 && p.order.Kind == api.MoveDrain {
		err = p.host.CheckDispensable(ctx, p.source)
	}
	return err
}

func (p *pass) noteUnsettled() {
	for _, intent := range p.intents(p.order.From) {
		for _, path := range intent.Paths() {
			p.unsettled[path] = true
		}
	}
}

func (p *pass) drain(ctx context.Context) error {
	lots := p.drainOrder(p.source)
	for _, s := range lots {
		p.look(ctx)
		sites := p.survey.targets(s.Class, p.order.From)
		if !p.order.Delete && !slices.ContainsFunc(sites, func(site *Site) bool { return site.Room > 0 }) {
			p.stay(noRoom, "", s.Files, s.Bytes) // without looking at each file
		} else if err := p.walk(ctx, s.Label, s.Oldest, s.Newest, &picker{left: func() int64 { return math.MaxInt64 }}); err != nil {
			return err
		}
	}
	// A hold, a release or the end of min_age takes a file out of its lot, and so past the walk.
	if len(p.stays) == 0 && len(p.unsettled) == 0 && !p.progress {
		if err := p.source.CatchUp(ctx); err != nil {
			return err
		} else if len(p.drainOrder(p.source)) > 0 {
			return errors.New("files have changed while they were being listed")
		}
	}
	// After a restart the other vats and nodes take a moment to appear.
	starting := slices.ContainsFunc(p.survey.Sites, func(s Site) bool { return s.State == api.StateScanning })
	if len(p.stays) > 0 && len(p.failed) == 0 && (starting || len(p.survey.Missing) > 0) {
		return errors.New("a vat that might have room is being scanned, or its node does not answer")
	}
	return nil
}

func (p *pass) parts(ctx context.Context) error {
	for i := range p.order.Parts {
		var part Part
		p.update(func() { part = p.job.Order.Parts[i] })
		left := func() (bytes int64) {
			p.update(func() { bytes = p.job.Order.Parts[i].Bytes })
			return bytes
		}
		labels := []store.Label{{Class: p.order.Class}, {Class: p.order.Class, JustArrived: true}, {Class: p.order.Class, Held: true}}
		if p.order.Kind == api.MovePlacement { // the LP does not see protected files
			labels = labels[:1]
		}
		pick := newPicker(part, left)
		for _, label := range labels {
			if err := p.walk(ctx, label, part.Oldest, part.Newest, pick); err != nil {
				return err
			}
		}
	}
	return nil
}

// walk sends those of a label's files of some dates that pick wants, oldest first, for as long as bytes are left to move.
func (p *pass) walk(ctx context.Context, label store.Label, oldest, newest int64, pick *picker) error {
	for after := (store.File{Written: oldest}); ctx.Err() == nil; {
		ix, err := p.source.Index()
		if err != nil {
			return err
		}
		files, err := ix.Oldest(label, &after, transfer.MaxFiles)
		if err != nil {
			return err
		}
		var batch []store.File
		n, bytes, budget := 0, int64(0), pick.left()
		for ; n < len(files) && files[n].Written <= newest && bytes < min(int64(p.pace.Rate()*batchTime.Seconds())+1, maxBatchBytes); n++ {
			if bytes+files[n].Bytes/2 >= budget { // a plan's bytes are met to the nearest file
				break
			}
			if pick.wants(files[n].Bytes, budget-bytes) {
				batch, bytes = append(batch, files[n]), bytes+files[n].Bytes
			}
		}
		if n == 0 || p.order.Kind != api.MoveDrain && !p.progress && p.stayed >= maxFruitless {
			return nil
		}
		after = files[n-1]
		if len(batch) == 0 {
			continue
		}
		err = p.batchWithObjects(ctx, ix, label.Class, batch, pick.left)
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (p *pass) look(ctx context.Context) {
	if time.Since(p.surveyed) > surveyEvery {
		p.survey, p.surveyed = p.host.Survey(ctx), time.Now()
	}
}

// An attempt is one try to place a batch.
type attempt struct {
	to       string
	noDelete bool
}

// attempts lists where a class may go. A drain uses up all free room before it deletes anything.
func (p *pass) attempts(ctx context.Context, class string, smallest int64) (attempts []attempt) {
	if p.order.Kind != api.MoveDrain {
		return []attempt{{p.order.To, false}}
	}
	p.look(ctx)
	for _, noDelete := range []bool{true, false} {
		for _, site := range p.survey.targets(class, p.order.From) {
			if noDelete && site.Room >= max(smallest, 1) || !noDelete && p.order.Delete {
				attempts = append(attempts, attempt{site.Name, noDelete})
			}
		}
	}
	return attempts
}

// batch offers files to one target after another.
func (p *pass) batch(ctx context.Context, class string, files []store.File) error {
	attempts := p.attempts(ctx, class, slices.MinFunc(files, func(a, b store.File) int { return cmp.Compare(a.Bytes, b.Bytes) }).Bytes)
	if len(attempts) == 0 && !p.evict {
		for _, f := range files {
			p.stay(noRoom, f.Path, 1, f.Bytes)
		}
		return nil
	}
	all, err := p.source.Moves().Prepare(ctx, files)
	if err != nil {
		return err
	}
	// obstacle has the last reason but want of room for which a file was refused.
	obstacle := map[uint64]string{}
	waiting := slices.DeleteFunc(all, func(t keeper.MoveFile) bool {
		if t.Err != nil {
			p.stayUnlessGone(transfer.Reason(t.Err), t)
		}
		return t.Err != nil
	})
	for _, a := range attempts {
		waiting = slices.DeleteFunc(waiting, p.isUnsettled)
		if len(waiting) == 0 {
			break
		}
		outcomes := make([]transfer.Outcome, len(waiting))
		err := p.attempt(ctx, a, func(s *transfer.Sender) (err error) {
			outcomes, err = s.Send(ctx, waiting)
			p.countSent(a, waiting, outcomes)
			return err
		})
		if err != nil {
			return err
		}
		var rest []keeper.MoveFile
		for i, t := range waiting {
			if o := outcomes[i]; !o.Moved && (o.Stays == nil || o.Stays.Code != api.CodeNotFound) {
				rest, obstacle[t.Inode] = append(rest, t), cmp.Or(p.obstacleIn(o, a), obstacle[t.Inode])
			}
		}
		waiting = rest
	}
	return p.leave(ctx, class, files, slices.DeleteFunc(waiting, p.isUnsettled), obstacle)
}

func (p *pass) isUnsettled(t keeper.MoveFile) bool { return p.unsettled[api.Path(t.Names[0].Path)] }

func (p *pass) stayUnlessGone(why *api.Error, t keeper.MoveFile) {
	if why.Code != api.CodeNotFound {
		p.stayFile(why.Message, t)
	}
}

// leave accounts for the files that no target has taken, or deletes them if it may.
func (p *pass) leave(ctx context.Context, class string, files []store.File, left []keeper.MoveFile, obstacle map[uint64]string) error {
	var doomed []store.File
	for _, t := range left {
		p.stayFile(cmp.Or(obstacle[t.Inode], noRoom), t)
		if p.evict && obstacle[t.Inode] == "" && p.survey.complete(class, p.order.From) {
			doomed = append(doomed, slices.DeleteFunc(slices.Clone(files), func(f store.File) bool { return f.Inode != t.Inode })...)
		}
	}
	if len(doomed) == 0 {
		return nil
	}
	return p.evictFiles(ctx, doomed)
}

func (p *pass) evictFiles(ctx context.Context, doomed []store.File) error {
	deleted, err := p.source.Moves().Evict(ctx, doomed)
	p.progress = p.progress || len(deleted) > 0
	p.set(p.job, func(move *api.Move) {
		for _, d := range deleted {
			move.DeletedFiles, move.DeletedBytes = move.DeletedFiles+1, move.DeletedBytes+d.Bytes
		}
	})
	return err
}

// value is the most that may be deleted for a file. One that a drain may neither leave nor delete outbids all.
func (p *pass) value(t keeper.MoveFile) (value float64) {
	for _, name := range t.Names {
		f := rules.Indexed(p.host.Config(), store.File{Label: name.Label, Written: t.Written, Arrived: t.Arrived}, p.host.Now())
		if f.Class == nil {
			continue
		} else if p.order.Delete && rules.WhyKeep(rules.Delete, f) != 0 {
			return retention.MaxValue
		}
		value = max(value, f.Class.Curve.Value(f.Age))
	}
	if p.price != nil {
		return p.price(value)
	}
	return math.Nextafter(value, 0) // data of the same value keeps its place
}
