package readload

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// trustReports is how long a client's report keeps guesses about its class from counting.
const trustReports = time.Minute

// A Vat is one vat's part of a meter. Attach, Watch, Detach and Close are for
// one goroutine, and may wait for the disk. The rest never do.
type Vat struct {
	meter   *Meter
	root    string
	classOf func(path string) string

	// Under the meter's lock.
	disk           *disk
	events         *events // nil while detached, or without inotify
	partial        bool
	served         float64          // read through vatd since the last sample
	reported       map[string]Flow  // by clients, since the last sample
	pending        map[string]Usage // since the last sample
	lastReport     map[string]time.Time
	rates          map[string]Usage
	outside        map[string]float64
	outsideSampled map[string]float64
}

// Add starts measuring the vat at root. classOf names the class of a path in
// it, or returns "".
func (m *Meter) Add(root string, classOf func(path string) string) *Vat {
	v := &Vat{meter: m, root: root, classOf: classOf,
		reported: map[string]Flow{}, pending: map[string]Usage{}, lastReport: map[string]time.Time{}, outside: map[string]float64{}}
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
		e = watchReads(v.root, v.classOf, &m.watches)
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

// Passed counts a read or a write that passed through vatd.
func (v *Vat) Passed(class string, f Flow, write, declared bool) {
	u := Usage{Plain: f}
	if declared {
		u = Usage{Declared: f}
	} else if write {
		u.Written = f
	}
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	v.note(class, u)
	if !write {
		v.served += f.Bytes
		v.disk.ownWork = true
		v.meter.onRead(class, f.Bytes)
	}
}

// Grew counts what other programs have added to a class.
func (v *Vat) Grew(class string, bytes float64) {
	f := Flow{max(bytes/Chunk, 1), bytes}
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	v.outside[class] += bytes
	v.note(class, Usage{Outside: f, Written: f})
}

// Reported counts reads that a client made by itself. Events cannot tell that
// client from other readers, so for a while they are not counted for the class.
func (v *Vat) Reported(class string, f Flow) {
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	v.reported[class], v.lastReport[class] = v.reported[class].Plus(f), v.meter.sampled
	v.note(class, Usage{Outside: f})
	v.meter.onRead(class, f.Bytes)
}

func (v *Vat) reporting(class string, now time.Time) bool {
	last, ever := v.lastReport[class]
	return ever && now.Sub(last) < trustReports
}

func (v *Vat) note(class string, u Usage) { v.pending[class] = v.pending[class].blend(1, u, 1) }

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
	clear(v.pending)
	v.rates, v.outsideSampled = rates, maps.Clone(v.outside)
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
