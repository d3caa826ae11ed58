// Package capacity says which storage devices to buy and what to put on each:
// the cheapest system that carries a load (Huang and Moscibroda's Vector-Sum
// Model), or the fastest within a budget (ExaPlan, by Iliadis et al.).
// It touches no disk, network, clock or log.
package capacity

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/vatd-project/vatd/policy/device"
)

const (
	maxDevices = 16   // the bits of a deviceSet
	maxCount   = 1e12 // devices of one type; far below where a float64 skips whole numbers
	maxFigure  = 1e18 // of a size, a rate or a price

	openCells = 4096    // the grid gets coarser when this many of its cells are in use
	grain     = 1024    // a group of several objects is at most 1/grain of the table so far
	maxGroups = 1 << 16 // from here on a group grows without limit
)

// Device is a type of device that can be bought. All devices of a type form a tier.
type Device struct {
	Name     string
	Model    device.Model
	Capacity float64 // bytes
	Price    float64
}

// Check reports the first of the device's figures that is out of range.
func (d Device) Check() error {
	switch {
	case !(d.Model.Seek >= 0 && d.Model.Seek <= 1e6):
		return errors.New("seek must be from 0 to 1e6 seconds")
	case !(d.Model.Bandwidth >= 1 && d.Model.Bandwidth <= maxFigure):
		return errors.New("bandwidth must be from 1 to 1e18 bytes per second")
	case !(d.Capacity >= 1 && d.Capacity <= 2*maxFigure):
		return errors.New("capacity must be from 1 to 2e18 bytes")
	case !(d.Price >= 1e-6 && d.Price <= 1e12):
		return errors.New("price must be from 0.000001 to 1e12")
	}
	return nil
}

// Object is data that is placed as a whole. Its requests are a Poisson process.
type Object struct {
	Size            float64 // bytes
	Rate            float64 // requests per second
	RequestSize     float64 // mean bytes
	RequestVariance float64 // bytes squared
	// Striped data, such as a set of files, goes to one tier and is shared by its devices.
	Striped bool
}

// demand is what objects ask of a tier. It is additive, and holds all that
// equations 7 to 9, 17 and 18 of ExaPlan need.
type demand struct {
	size    float64
	rate    float64
	bytes   float64 // Σ rate × E[request size]
	squares float64 // Σ rate × E[request size²]
	objects float64
}

func (o Object) demand() demand {
	return demand{o.Size, o.Rate, o.Rate * o.RequestSize, o.Rate * (o.RequestSize*o.RequestSize + o.RequestVariance), 1}
}

func (d *demand) add(e *demand) {
	d.size += e.size
	d.rate += e.rate
	d.bytes += e.bytes
	d.squares += e.squares
	d.objects += e.objects
}

func (d *demand) remove(e *demand) {
	if d.objects == e.objects { // leave no rounding error behind
		*d = demand{}
		return
	}
	d.add(&demand{-e.size, -e.rate, -e.bytes, -e.squares, -e.objects})
}

// load is the number of devices that d keeps busy.
func (d *demand) load(m device.Model) float64 { return d.rate*m.Seek + d.bytes/m.Bandwidth }

// deviceSet has bit k set for device k.
type deviceSet uint16

func (s deviceSet) has(k int) bool { return s>>k&1 != 0 }

// group is one object, or several so alike that they are placed together.
type group struct {
	demand
	tooHot deviceSet // devices that one of its objects would saturate: ExaPlan's equation 2
	tooBig deviceSet // devices that one of its objects would overfill
	barred deviceSet // devices that a problem keeps it off; follows from the other two
}

// cell is the group's place on a logarithmic grid of requests per stored byte
// and request size. Both methods rank devices by those two alone. Level 0 has 32
// lines to each doubling; every further level halves the lines of one axis.
func (g *group) cell(level int) uint64 {
	key := uint64(g.tooHot)<<48 | uint64(g.tooBig)<<32
	if g.rate == 0 {
		return key
	}
	return key | math.Float64bits(g.rate/g.size)>>(47+level/2)<<16&0xffff0000 | math.Float64bits(g.bytes/g.rate)>>(47+(level+1)/2)&0xffff
}

const coarsestLevel = 32

// Workload summarises a table of objects of any length, in bounded memory.
type Workload struct {
	devices []Device
	groups  []group
	total   demand
	open    *cellIndex // the group that each cell adds to
	level   int
}

// cellIndex maps up to openCells cells to numbers. It is looked up once a row,
// where a Go map would take a sixth of the whole run.
type cellIndex struct {
	used  int
	slots [4 * openCells]cellSlot
}

type cellSlot struct {
	cell  uint64
	value int32
	used  bool
}

// find returns the cell's slot, which is unused if the cell is new.
func (x *cellIndex) find(cell uint64) *cellSlot {
	for i := cell * 0x9e3779b97f4a7c15 >> 50; ; i++ {
		if s := &x.slots[i%uint64(len(x.slots))]; !s.used || s.cell == cell {
			return s
		}
	}
}

func (x *cellIndex) set(s *cellSlot, cell uint64, value int) {
	if !s.used {
		x.used++
	}
	*s = cellSlot{cell, int32(value), true}
}

// NewWorkload starts an empty table, to be placed on 1 to 16 types of device.
func NewWorkload(devices []Device) (*Workload, error) {
	if len(devices) == 0 || len(devices) > maxDevices {
		return nil, fmt.Errorf("%d device types; list from 1 to %d", len(devices), maxDevices)
	}
	for _, d := range devices {
		if err := d.Check(); err != nil {
			return nil, fmt.Errorf("device %q: %w", d.Name, err)
		}
	}
	return &Workload{devices: slices.Clone(devices), open: new(cellIndex)}, nil
}

// Add takes in an object and returns its group, for Plan.TierOf.
func (w *Workload) Add(o Object) (int, error) {
	if err := o.check(); err != nil {
		return 0, err
	}
	g := group{demand: o.demand()}
	for k := 0; k < len(w.devices) && !o.Striped; k++ {
		d := &w.devices[k]
		if o.Rate*d.Model.ServiceTime(o.RequestSize) >= 1 {
			g.tooHot |= 1 << k
		}
		if o.Size > d.Capacity {
			g.tooBig |= 1 << k
		}
	}
	w.total.add(&g.demand)
	cell := g.cell(w.level)
	slot := w.open.find(cell)
	if slot.used && (len(w.groups) >= maxGroups || w.small(&w.groups[slot.value].demand, &g.demand)) {
		w.groups[slot.value].add(&g.demand)
		return int(slot.value), nil
	}
	if w.open.used >= openCells {
		w.level, *w.open = min(w.level+1, coarsestLevel), cellIndex{}
	} else if !slot.used || w.small(&demand{}, &g.demand) {
		w.open.set(slot, cell, len(w.groups))
	}
	w.groups = append(w.groups, g)
	return len(w.groups) - 1, nil
}

func (w *Workload) small(a, b *demand) bool {
	return (a.size+b.size)*grain <= w.total.size && (a.rate+b.rate)*grain <= w.total.rate && (a.bytes+b.bytes)*grain <= w.total.bytes
}

func (o Object) check() error {
	switch {
	case !(o.Size >= 0 && o.Size <= maxFigure):
		return fmt.Errorf("size %g must be from 0 to 1e18 bytes", o.Size)
	case !(o.Rate >= 0 && o.Rate <= 1e12):
		return fmt.Errorf("rate %g must be from 0 to 1e12 requests per second", o.Rate)
	case !(o.RequestSize >= 0 && o.RequestSize <= maxFigure):
		return fmt.Errorf("request_size %g must be from 0 to 1e18 bytes", o.RequestSize)
	case !(o.RequestVariance >= 0 && o.RequestVariance <= maxFigure*maxFigure):
		return fmt.Errorf("request_variance %g must be from 0 to 1e36", o.RequestVariance)
	}
	return nil
}

// Saturating reports whether the objects of a group would each saturate one
// device of any type. Fastest, Arrange and Sweep refuse such a table.
func (w *Workload) Saturating(group int) bool {
	return w.groups[group].tooHot == w.allDevices()
}

func (w *Workload) allDevices() deviceSet { return 1<<len(w.devices) - 1 }

// clustering is a coarser view of a table's groups.
type clustering struct {
	clusters []group
	of       []int32 // the cluster of each group
}

// cluster merges groups on the finest grid that leaves at most limit clusters.
func cluster(groups []group, limit int) clustering {
	c := clustering{clusters: groups, of: make([]int32, len(groups))}
	for i := range c.of {
		c.of[i] = int32(i)
	}
	index := make(map[uint64]int32, limit+1)
	for level := 0; len(c.clusters) > limit && level <= coarsestLevel; level++ {
		clear(index)
		c.clusters = make([]group, 0, limit+1)
		for i := 0; i < len(groups) && (len(c.clusters) <= limit || level == coarsestLevel); i++ {
			g := &groups[i]
			cell := g.cell(level)
			at, found := index[cell]
			if !found {
				at = int32(len(c.clusters))
				index[cell] = at
				c.clusters = append(c.clusters, group{tooHot: g.tooHot, tooBig: g.tooBig, barred: g.barred})
			}
			c.clusters[at].add(&g.demand)
			c.of[i] = at
		}
	}
	return c
}

// expand gives each group the tier of its cluster.
func (c clustering) expand(tiers []uint8) []uint8 {
	out := make([]uint8, len(c.of))
	for i, at := range c.of {
		out[i] = tiers[at]
	}
	return out
}
