package tracefile

import (
	"bytes"
	"container/list"
	"errors"
	"fmt"
	"io"
	"regexp"
	"time"

	"github.com/vatd-project/vatd/policy/trace"
)

var blkparseEvent = regexp.MustCompile(`(?:^|[\r\n])[ \t]*\d+,\d+[ \t]+\d+[ \t]+\d+[ \t]+\d+\.\d+[ \t]+\d+[ \t]+[A-Za-z]+[ \t]`)

// maxWaiting is how many requests are followed at once, and how many may
// overtake one. It is far more than a kernel queues for a disk, and half the
// disorder that a trace.Fitter accepts.
const maxWaiting = 8192

// eventFields is how many fields every event has, up to its flags.
const eventFields = 7

// stage is a point at which a trace can show a request. A device's requests are
// counted at the best stage that the trace has for it; the best is last.
type stage int

const (
	completed stage = iota // the time is that of the end
	queued                 // the kernel may still merge or split it
	issued                 // this is what the disk saw
)

// blkparse reads that program's default output: device, CPU, sequence number,
// seconds, process, action, RWBS flags, and "sector + count".
//
// A request has the size with which it was issued to the disk, after merging,
// and the time at which its first part was queued. The time of issue would show
// the pace of the traced disk, and hide the bursts of the load.
type blkparse struct {
	p       *parser
	devices map[string]*blockDevice
	waiting list.List // of *blockRequest, oldest first
	issued  int       // requests so far
}

type blockDevice struct {
	name           []byte
	best           stage
	byStart, byEnd map[position]*blockRequest // those that wait
	requeued       map[position]bool          // the disk turned these away, and they will be issued again
}

// position is a place on a device. Reads and writes never merge, so each have their own.
type position struct {
	offset int64
	read   bool
}

type blockRequest struct {
	trace.Request
	device       *blockDevice
	stage        stage
	issuedBefore int // blkparse.issued when it began to wait
	element      *list.Element
}

func startOf(r trace.Request) position { return position{r.Offset, r.Read} }
func endOf(r trace.Request) position   { return position{r.Offset + r.Size, r.Read} }

func (p *parser) blkparse(text io.Reader) error {
	b := &blkparse{p: p, devices: map[string]*blockDevice{}}
	if err := p.lines(text, b.line); err != nil {
		return err
	}
	if err := b.giveUpWaiting(0); err != nil {
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return nil
}

func (b *blkparse) line(fields [][]byte) error {
	if fields[0][0]-'0' > 9 || len(fields) < eventFields && bytes.IndexByte(fields[0], ',') < 0 {
		return nil // the summary, or a note
	}
	if len(fields) < eventFields {
		return errors.New("the event stops short; remove the line, or run blkparse again with its default format")
	}
	action, flags := fields[5], fields[6]
	if action[0]-'0' <= 9 {
		return fmt.Errorf("action %.40q is not a letter; remove the line, or run blkparse again with its default format", action)
	}
	if len(action) != 1 || !bytes.ContainsAny(action, "QMFXDRC") || !bytes.ContainsAny(flags, "RW") || bytes.ContainsAny(flags, "DEZ") {
		return nil // it changes no request, or the request moves no data
	}
	r, err := parseBlockEvent(fields)
	if err != nil || r.Size == 0 {
		return err
	}
	if err := b.apply(action[0], b.device(fields[0]), r); err != nil {
		return err
	}
	return b.giveUpWaiting(maxWaiting)
}

// parseBlockEvent gives a flush or a device command the size 0. For a split it
// returns the part before the cut.
func parseBlockEvent(fields [][]byte) (trace.Request, error) {
	if len(fields) < 10 || string(fields[8]) != "+" && string(fields[8]) != "/" {
		if bytes.HasSuffix(fields[len(fields)-1], []byte("]")) {
			return trace.Request{}, nil
		}
		return trace.Request{}, errors.New(`expected "sector + count"; remove the line, or run blkparse again with its default format`)
	}
	at, err := time.ParseDuration(string(fields[3]) + "s")
	if err != nil {
		return trace.Request{}, fmt.Errorf("time %.40q is not a number of seconds; correct or remove the line", fields[3])
	}
	offset, badOffset := whole("sector", fields[7], sectorSize)
	size, badSize := whole("count", fields[9], sectorSize)
	if string(fields[8]) == "/" {
		size = max(size-offset, 0)
	}
	r := trace.Request{At: at, Offset: offset, Size: size, Read: bytes.IndexByte(fields[6], 'R') >= 0}
	return r, errors.Join(badOffset, badSize, checkRange(r))
}

func (b *blkparse) device(name []byte) *blockDevice {
	d := b.devices[string(name)]
	if d == nil {
		d = &blockDevice{
			name: bytes.Clone(name), requeued: map[position]bool{},
			byStart: map[position]*blockRequest{}, byEnd: map[position]*blockRequest{},
		}
		b.devices[string(name)] = d
	}
	return d
}

func (b *blkparse) apply(action byte, d *blockDevice, r trace.Request) error {
	switch action {
	case 'Q':
		d.best = max(d.best, queued)
		b.wait(d, r, queued)
	case 'M': // it joins the back of a request
		b.merge(d.byEnd[startOf(r)], d.byStart[startOf(r)])
	case 'F': // it joins the front of one
		b.merge(d.byStart[startOf(r)], d.byStart[endOf(r)])
	case 'X':
		b.split(d.byStart[startOf(r)], r.Size)
	case 'D':
		return b.issue(d, r)
	case 'R':
		if d.best == issued && len(d.requeued) < maxWaiting {
			d.requeued[startOf(r)] = true
		}
	case 'C':
		if d.best == completed {
			b.wait(d, r, completed)
		}
	}
	return nil
}

// issue counts a request that reaches the disk, in place of its queued parts.
func (b *blkparse) issue(d *blockDevice, r trace.Request) error {
	d.best = issued
	if d.requeued[startOf(r)] {
		delete(d.requeued, startOf(r))
		return nil
	}
	end := endOf(r).offset
	for part := d.byStart[startOf(r)]; part != nil && part.stage == queued && part.Offset < end; part = d.byStart[endOf(part.Request)] {
		b.split(part, end-part.Offset)
		b.remove(part)
		r.At = min(r.At, part.At)
	}
	b.issued++
	return b.p.emit(r, d.name)
}

func (b *blkparse) wait(d *blockDevice, r trace.Request, s stage) {
	w := &blockRequest{Request: r, device: d, stage: s, issuedBefore: b.issued}
	w.element = b.waiting.PushBack(w)
	w.index()
}

// merge makes one request of two that adjoin. Either may be missing, if it was queued before the trace began.
func (b *blkparse) merge(front, back *blockRequest) {
	if front == nil || back == nil || endOf(front.Request) != startOf(back.Request) {
		return
	}
	older, newer := front, back
	if back.At < front.At {
		older, newer = back, front
	}
	b.remove(newer)
	older.resize(front.Offset, front.Size+back.Size)
}

// split cuts a request down to size, and lets the rest wait as a request of its own.
func (b *blkparse) split(w *blockRequest, size int64) {
	if w == nil || w.Size <= size {
		return
	}
	rest := *w
	rest.Offset, rest.Size = w.Offset+size, w.Size-size
	w.resize(w.Offset, size)
	rest.element = b.waiting.InsertAfter(&rest, w.element)
	rest.index()
}

// giveUpWaiting lets go of the oldest requests until at most limit wait, and
// none has been overtaken by more. Those of a device whose trace shows no better
// stage are counted as they stand. So are, with a limit of 0 at the end of the
// trace, those queued after the last issue.
func (b *blkparse) giveUpWaiting(limit int) error {
	for b.waiting.Len() > 0 {
		w, _ := b.waiting.Front().Value.(*blockRequest)
		if b.waiting.Len() <= limit && b.issued-w.issuedBefore <= limit {
			break
		}
		b.remove(w)
		cutOff := limit == 0 && w.stage == queued && w.issuedBefore == b.issued
		if w.stage != w.device.best && !cutOff {
			continue
		}
		if err := b.p.emit(w.Request, w.device.name); err != nil {
			return err
		}
	}
	return nil
}

func (b *blkparse) remove(w *blockRequest) {
	b.waiting.Remove(w.element)
	w.unindex()
}

func (w *blockRequest) resize(offset, size int64) {
	w.unindex()
	w.Offset, w.Size = offset, size
	w.index()
}

func (w *blockRequest) index() {
	w.device.byStart[startOf(w.Request)], w.device.byEnd[endOf(w.Request)] = w, w
}

// unindex leaves alone the entries of a later request for the same place.
func (w *blockRequest) unindex() {
	if w.device.byStart[startOf(w.Request)] == w {
		delete(w.device.byStart, startOf(w.Request))
	}
	if w.device.byEnd[endOf(w.Request)] == w {
		delete(w.device.byEnd, endOf(w.Request))
	}
}
