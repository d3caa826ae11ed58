// Package readload measures the I/O on each vat, whichever program does it. It
// reads block-device counters from sysfs and read events from inotify, neither
// of which takes root, and is told of the I/O that passes through vatd.
//
// Counters say how much a disk did but not for whom; events say which class was
// read but not how much. So the counters are shared out by a regression on the events,
// and a read that the page cache serves counts for nothing.
package readload

import (
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Rates fade over so many seconds: quickly for show, slowly for decisions.
	shownMemory = 3.0
	// Memory is the slower of the two.
	Memory = 10.0
	// shortestSample keeps a disk's bytes in the same sample as their events.
	shortestSample = 250 * time.Millisecond
	// catchUp is how long a sample waits for the last events. One that comes later is noise in the next.
	catchUp = 5 * time.Millisecond
	// Chunk is the size of request that bulk I/O is taken to be made of.
	Chunk = 1 << 20
)

// Flow is an amount of I/O, or an amount per second.
type Flow struct{ Requests, Bytes float64 }

// Bulk is the flow of so many bytes in large requests.
func Bulk(bytes float64) Flow { return Flow{bytes / Chunk, bytes} }

// Plus adds two flows.
func (f Flow) Plus(g Flow) Flow { return Flow{f.Requests + g.Requests, f.Bytes + g.Bytes} }

// Less subtracts g, down to nothing.
func (f Flow) Less(g Flow) Flow { return Flow{max(f.Requests-g.Requests, 0), max(f.Bytes-g.Bytes, 0)} }

// Times scales a flow.
func (f Flow) Times(x float64) Flow { return Flow{f.Requests * x, f.Bytes * x} }

// Usage is the I/O on one class's files in one vat.
type Usage struct {
	Declared Flow // through vatd, under a stream
	Plain    Flow // through vatd, under none
	Outside  Flow // by other programs
	Written  Flow // the part of Plain and Outside that was writes
}

func (u Usage) blend(keep float64, v Usage, add float64) Usage {
	mix := func(a, b Flow) Flow { return a.Times(keep).Plus(b.Times(add)) }
	return Usage{mix(u.Declared, v.Declared), mix(u.Plain, v.Plain), mix(u.Outside, v.Outside), mix(u.Written, v.Written)}
}

// Load is a vat's recent I/O per second. Its maps must not be changed.
type Load struct {
	// Disk is equal for vats that share a device, or failing that a file system.
	Disk string
	// Source names the means of measuring.
	Source string
	// Read is the bytes read from the vat's disk, for any vat or none.
	Read float64
	// Unclassed is the disk's reads that belong to no class of any vat on it, and DeviceWrites is all its writes.
	Unclassed, DeviceWrites Flow
	// Reads is the part of Classes that was reads.
	Reads map[string]Reads
	// Device is all that the disk's counters show, and Busy the share of time that it took.
	Device Flow
	Busy   float64
	// Gets is the part of Device that vatd read for its callers. Its scans and moves are no part of Device.
	Gets Flow
	// Responses counts since the disk appeared, and is zero if it has no counters.
	Responses Responses

	Classes map[string]Usage
	// Outside counts the bytes of Usage.Outside since the start, without those that clients reported.
	Outside map[string]float64
}

// A Meter measures a node's vats. It is safe for concurrent use, and never
// waits for a vat's disk.
type Meter struct {
	kernel  kernel
	onRead  func(class string, bytes float64)
	watches atomic.Int64 // left to use
	queues  atomic.Int64

	mu      sync.Mutex
	vats    []*Vat
	disks   map[string]*disk
	sampled time.Time
	own     float64
}

type disk struct {
	key        string
	dir        string // in sysfs; "" if it has no counters
	last       counters
	ownWork    bool // vatd has read from it since the last sample
	probes     int
	probed     bool // since the last sample
	read, busy float64
	device     Flow
	// unclassed, gets and written are parts of device.
	unclassed, gets, written Flow
	// outside shares out other programs' reads, and served vatd's own.
	outside, served sharer
}

func (d *disk) counted() bool { return d.dir != "" }

// growth is what a disk did in one sample.
type growth struct {
	counters
	own Flow // the part of read that vatd itself asked for
}

// New returns a meter that hands every byte read from a class to onRead.
func New(onRead func(class string, bytes float64)) *Meter { return newMeter("", time.Now(), onRead) }

func newMeter(k kernel, now time.Time, onRead func(string, float64)) *Meter {
	m := &Meter{kernel: k, onRead: onRead, disks: map[string]*disk{}, sampled: now, own: k.ownBytes()}
	m.watches.Store(k.inotifyShare("max_user_watches", 8192))
	m.queues.Store(k.inotifyShare("max_user_instances", 128))
	return m
}

// Sample brings the rates up to date. Call it about once a second.
func (m *Meter) Sample(now time.Time) {
	if m.endPauses() {
		time.Sleep(catchUp)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if now.Sub(m.sampled) < shortestSample {
		return
	}
	seconds := now.Sub(m.sampled).Seconds()
	m.sampled = now
	maps.DeleteFunc(m.disks, func(key string, _ *disk) bool {
		return !slices.ContainsFunc(m.vats, func(v *Vat) bool { return v.disk.key == key })
	})
	for key, grown := range m.readDisks() {
		d := m.disks[key]
		vats := slices.DeleteFunc(slices.Clone(m.vats), func(v *Vat) bool { return v.disk != d })
		classed, unclassed := m.creditOutside(d, vats, grown.read.Less(grown.own), seconds)
		gets := d.creditServed(vats, grown.own)
		ownWork := grown.own.Less(gets)
		all := grown.read.Plus(grown.written)
		if all.Requests > 0 {
			grown.busy *= 1 - ownWork.Requests/all.Requests
		}
		read := classed.Plus(unclassed).Plus(gets).Bytes
		for _, v := range vats {
			read, v.uncounted = read+v.uncounted, 0
		}
		keep := math.Exp(-seconds / shownMemory)
		d.read = keep*d.read + (1-keep)*read/seconds
		keep = math.Exp(-seconds / Memory)
		fade := func(rate *Flow, amount Flow) { *rate = rate.Times(keep).Plus(amount.Times((1 - keep) / seconds)) }
		fade(&d.device, all.Less(ownWork))
		fade(&d.unclassed, unclassed)
		fade(&d.gets, gets)
		fade(&d.written, grown.written)
		d.busy = keep*d.busy + (1-keep)*min(grown.busy/seconds, 1)
		for _, v := range vats {
			v.fold(keep, (1-keep)/seconds)
		}
	}
}

// endPauses has the events that are waiting counted now, so that they fall in the
// same sample as their bytes. It reports whether there may be any.
func (m *Meter) endPauses() (waiting bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, v := range m.vats {
		if v.events == nil {
			continue
		}
		select {
		case v.events.hurry <- struct{}{}:
			waiting = true
		default:
		}
	}
	return waiting
}

// readDisks returns each disk's growth since the last sample. The kernel
// counts vatd's own reads for the process and not by disk, so they
// are taken from the disks that vatd was reading, or else from all alike.
func (m *Meter) readDisks() map[string]growth {
	grown, suspected, all := map[string]growth{}, 0.0, 0.0
	for key, d := range m.disks {
		grown[key] = growth{}
		if !d.counted() {
			continue
		}
		if now, ok := readCounters(d.dir); ok {
			grown[key], d.last = growth{counters: now.since(d.last)}, now
		}
		if all += grown[key].read.Bytes; d.ownWork {
			suspected += grown[key].read.Bytes
		}
	}
	total := m.kernel.ownBytes()
	own := max(total-m.own, 0)
	m.own = total
	for key, d := range m.disks {
		c, share := grown[key], 0.0
		if d.ownWork && suspected > 0 {
			share = min(own/suspected, 1)
		} else if all > suspected {
			share = min(max(own-suspected, 0)/(all-suspected), 1)
		}
		c.own = c.read.Times(share)
		if d.probed {
			c = growth{}
		}
		grown[key], d.ownWork, d.probed = c, d.probes > 0, d.probes > 0
	}
	return grown
}

// Load returns the vat's load as of the last sample.
func (v *Vat) Load() Load {
	v.meter.mu.Lock()
	defer v.meter.mu.Unlock()
	d := v.disk
	sources := []string{"api"}
	if v.events != nil && v.partial {
		sources = []string{"inotify in part", "api"}
	} else if v.events != nil {
		sources = []string{"inotify", "api"}
	}
	if d.counted() {
		sources = slices.Insert(sources, 0, filepath.Base(d.dir))
	}
	return Load{Disk: d.key, Source: strings.Join(sources, "+"), Read: d.read + v.uncounted/shownMemory, Unclassed: d.unclassed, Gets: d.gets, DeviceWrites: d.written, Reads: v.readRates,
		Device: d.device, Busy: d.busy, Responses: Responses{d.last.read.Requests + d.last.written.Requests, d.last.waited}, Classes: v.rates, Outside: v.outsideSampled}
}
