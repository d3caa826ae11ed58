package advisor

import (
	"math"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/device"
)

// Cost is the share of a device's time that a flow per second takes.
func Cost(m *device.Model, f readload.Flow) float64 { return f.Requests*m.Seek + f.Bytes/m.Bandwidth }

// A Level is a vat's load over about an epoch. Its maps must not be changed.
type Level struct {
	Reads  map[string]readload.Reads // by class
	Writes map[string]readload.Flow
	// These are of the vat's whole disk, as in readload.Load.
	Unclassed, Device, DeviceWrites readload.Flow
	Busy                            float64
	// Since is when the measuring began.
	Since time.Time

	weight float64
}

// Levels averages the meter's rates, which last only seconds. It is safe for concurrent use.
type Levels struct {
	mu    sync.Mutex
	byVat map[string]Level
}

// Sample takes in a vat's load. elapsed is the time since the last sample, and memory how slowly the past fades.
func (ls *Levels) Sample(vat string, load readload.Load, elapsed, memory time.Duration) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.byVat == nil {
		ls.byVat = map[string]Level{}
	}
	old, found := ls.byVat[vat]
	if !found {
		old.Since = time.Now()
	}
	fade := math.Exp(-elapsed.Seconds() / memory.Seconds())
	l := Level{Reads: map[string]readload.Reads{}, Writes: map[string]readload.Flow{}, Since: old.Since, weight: fade*old.weight + 1}
	keep := 1 - 1/l.weight
	for class, r := range old.Reads {
		if r.Total().Bytes >= 1 {
			l.Reads[class] = r.Blend(keep, readload.Reads{}, 0)
		}
	}
	for class, f := range old.Writes {
		if f.Bytes >= 1 {
			l.Writes[class] = f.Times(keep)
		}
	}
	for class, r := range load.Reads {
		l.Reads[class] = l.Reads[class].Blend(1, r, 1-keep)
	}
	for class, u := range load.Classes {
		writes := u.Declared.Plus(u.Plain).Plus(u.Outside).Less(load.Reads[class].Total())
		l.Writes[class] = l.Writes[class].Plus(writes.Times(1 - keep))
	}
	blend := func(was, is readload.Flow) readload.Flow { return was.Times(keep).Plus(is.Times(1 - keep)) }
	l.Unclassed, l.Device, l.DeviceWrites = blend(old.Unclassed, load.Unclassed), blend(old.Device, load.Device), blend(old.DeviceWrites, load.DeviceWrites)
	l.Busy = keep*old.Busy + (1-keep)*load.Busy
	ls.byVat[vat] = l
}

// Restart drops the weight of a vat's past, after data has moved.
func (ls *Levels) Restart(vat string) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l, found := ls.byVat[vat]; found {
		l.weight, l.Since = 0, time.Now().Add(3*readload.Memory*time.Second) // the meter has to forget first
		ls.byVat[vat] = l
	}
}

// Get returns a vat's level.
func (ls *Levels) Get(vat string) Level {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return ls.byVat[vat]
}
