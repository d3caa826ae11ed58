package readload

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// trustReports is how long a client's report stands for the reads of its class.
const trustReports = time.Minute

// A Vat is one vat's part of a meter. Attach, Watch, Detach and Close are for
// one goroutine, and may wait for the disk. The rest never do.
type Vat struct {
	meter  *Meter
	root   string
	kindOf func(path string) Kind

	// Under the meter's lock.
	disk    *disk
	events  *events // nil while detached, or without inotify
	partial bool
	// On a disk with counters, reads that vatd is told of wait to be matched with those. Elsewhere they count at once.
	gets      map[reader]Flow
	reported  map[string]float64 // bytes
	uncounted float64            // bytes that have counted at once, since the last sample

	pendingReads   map[string]*Reads
	readRates      map[string]Reads
	pending        map[string]Usage // since the last sample
	lastReport     map[string]time.Time
	rates          map[string]Usage
	outside        map[string]float64
	outsideSampled map[string]float64
}

// Add starts measuring the vat at root. kindOf tells the class and age of a path in it.
func (m *Meter) Add(root string, kindOf func(path string) Kind) *Vat {
	v := &Vat{meter: m, root: root, kindOf: kindOf, gets: map[reader]Flow{}, pendingReads: map[string]*Reads{},
		reported: map[string]float64{}, pending: map[string]Usage{}, lastReport: map[string]time.Time{}, outside: map[string]float64{}}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.vats = append(m.vats, v)
	v.moveTo(root, "")
	return v
}

func (v *Vat) moveTo(key, dir string) {
	if v.meter.disks[key] == nil {
		d := &disk{key: key, dir: dir}
		if dir != "" {
			d.last, _ = readCounters(dir)
		}
		v.meter.disks[key] = d
	}
	v.disk = v.meter.disks[key]
}

// Attach finds the disk that is now mounted, and starts on its events.
func (v *Vat) Attach() {
	v.Detach()
	m := v.meter
	dir, fileSystem := m.kernel.diskOf(v.root)
	var e *events
	if m.queues.Add(-1) >= 0 {
		e = watchReads(v.root, v.kindOf, &m.watches)
	}
	if e == nil {
		m.queues.Add(1)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	v.moveTo(cmp.Or(dir, fileSystem, v.root), dir)
	v.events, v.partial = e, false
}

// Watch takes in the reads of a directory's files. A scan calls it before each
// listing, which also shows where vatd's own reads are going.
func (v *Vat) Watch(dir string) {
	if e := v.ownWork(); e != nil {
		e.watch(dir)
	}
}

func (v *Vat) ownWork() *events {
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	v.disk.ownWork = true
	return v.events
}

// Detach stops the events.
func (v *Vat) Detach() {
	v.meter.mu.Lock()
	e := v.events
	v.events = nil
	v.meter.mu.Unlock()
	if e != nil {
		e.close()
		v.meter.queues.Add(1)
	}
}

// Own says that vatd is reading a file until done is called, so that this is
// not taken for another program's load.
func (v *Vat) Own(path string) (done func()) {
	if e := v.ownWork(); e != nil {
		return e.ignore(path)
	}
	return func() {}
}

// Probe leaves the disk's counters out until done is called.
func (v *Vat) Probe() (done func()) {
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	d := v.disk
	d.probes, d.probed, d.ownWork = d.probes+1, true, true
	return func() {
		v.meter.mu.Lock()
		defer v.meter.mu.Unlock()
		d.probes--
	}
}

// Passed counts a write that passed through vatd, or a read, which the page cache may have served.
func (v *Vat) Passed(kind Kind, f Flow, write, declared bool) {
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	if write {
		u := passed(f, declared)
		u.Written = u.Plain
		v.note(kind.Class, u)
		return
	}
	v.disk.ownWork = true
	if r := (reader{v, kind, declared}); v.disk.counted() {
		v.gets[r] = v.gets[r].Plus(f)
		return
	}
	v.uncounted += f.Bytes
	v.credit(kind, passed(f, declared))
}

func passed(f Flow, declared bool) Usage {
	if declared {
		return Usage{Declared: f}
	}
	return Usage{Plain: f}
}

// Grew counts what other programs have added to a class.
func (v *Vat) Grew(class string, bytes float64) {
	f := Flow{max(bytes/Chunk, 1), bytes}
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	v.outside[class] += bytes
	v.note(class, Usage{Outside: f, Written: f})
}

// Reported counts reads that a client made by itself. Events cannot tell that client from
// other readers, so on a disk without counters they are not counted for the class for a while.
func (v *Vat) Reported(class string, f Flow) {
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	if v.disk.counted() {
		v.reported[class] += f.Bytes
		return
	}
	v.lastReport[class] = v.meter.sampled
	v.uncounted += f.Bytes
	v.credit(Kind{class, undated}, Usage{Outside: f})
}

func (v *Vat) reporting(class string, now time.Time) bool {
	last, ever := v.lastReport[class]
	return ever && now.Sub(last) < trustReports
}

func (v *Vat) note(class string, u Usage) { v.pending[class] = v.pending[class].blend(1, u, 1) }

// credit counts reads that have reached the disk.
func (v *Vat) credit(kind Kind, u Usage) {
	f := u.Declared.Plus(u.Plain).Plus(u.Outside)
	if f.Bytes == 0 {
		return
	}
	if v.pendingReads[kind.Class] == nil {
		v.pendingReads[kind.Class] = &Reads{}
	}
	v.pendingReads[kind.Class].add(kind.Band, f)
	v.note(kind.Class, u)
	v.meter.onRead(kind.Class, f.Bytes)
}

// fold fades the rates and adds what is pending, into maps that are never changed again.
func (v *Vat) fold(keep, add float64) {
	rates := map[string]Usage{}
	for class, u := range v.rates {
		if u.Declared.Requests+u.Plain.Requests+u.Outside.Requests > 1e-4 {
			rates[class] = u.blend(keep, Usage{}, 0)
		}
	}
	for class, u := range v.pending {
		rates[class] = rates[class].blend(1, u, add)
	}
	reads := map[string]Reads{}
	for class := range rates {
		if r, found := v.readRates[class]; found {
			reads[class] = r.Blend(keep, Reads{}, 0)
		}
	}
	for class, r := range v.pendingReads {
		reads[class] = reads[class].Blend(1, *r, add)
	}
	clear(v.pending)
	clear(v.pendingReads)
	v.rates, v.readRates, v.outsideSampled = rates, reads, maps.Clone(v.outside)
}

// Close ends the measuring. Late calls of the other methods do no harm.
func (v *Vat) Close() {
	v.Detach()
	m := v.meter
	m.mu.Lock()
	defer m.mu.Unlock()
	m.vats = slices.DeleteFunc(m.vats, func(other *Vat) bool { return other == v })
}

// Writes is a class's write requests per second, apart from those that passed
// through vatd under a stream. A burst shows at once.
func (v *Vat) Writes(class string) float64 {
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	return max(v.rates[class].Written.Requests, v.pending[class].Written.Requests)
}
