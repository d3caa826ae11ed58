package indexer

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// A past is what is known of a file beyond what the disk says. Times are those that files are aged by.
type past struct {
	// arrived is when it came to the vat; 0 if it was always there, or was written there.
	arrived int64
	// written is the date that it has been aged from under this name; 0 if it is yet to get one.
	written int64
}

// Describe makes the index's entry for a file.
func (x *Indexer) Describe(v *vat.Vat, path string, info vat.Info) (store.File, error) {
	now := x.Clock.Read()
	pasts, err := x.arrivals.recall(v, []sighting{{path, info, nil}}, now)
	return x.describe(path, info, pasts.at(0), now), err
}

// DescribeCopy makes the entry for the copy that a move has made, out of its original's
// Written and Arrived. needed is false if an event would lead to the same entry.
func (x *Indexer) DescribeCopy(path string, info vat.Info, written, arrived int64) (_ store.File, needed bool) {
	p := past{arrived, written}
	if class := x.Config().Class(x.Pins.Label(x.Config(), path).Class); class != nil && class.AgeFrom == config.AgeFromName {
		p.written = 0 // each of its names has a date of its own
	}
	return x.describe(path, info, p, x.Clock.Read()), x.arrivals.tracked || written != info.Modified
}

func (x *Indexer) describe(path string, info vat.Info, p past, now clock.Saved) store.File {
	cfg := x.Config()
	lastWrite, misdated := now.Written(info.Modified, info.Changed)
	if misdated && time.Since(x.warnedOfDates) > time.Hour {
		x.warnedOfDates = time.Now()
		event.Misdated.Log(x.Log, fmt.Sprintf("vat %s: %q, and perhaps others, is dated %s; such files are aged from when they appeared",
			x.Vat, path, time.Unix(0, info.Modified).UTC().Format(time.DateOnly)), event.Vat(x.Vat), slog.String("path", x.Root+"/"+path))
	}
	f := store.File{Path: path, Label: x.Pins.Label(cfg, path), Written: lastWrite, Modified: info.Modified,
		Size: info.Size, Bytes: info.Bytes, Inode: info.Inode, Links: info.Links}
	if !x.arrivals.tracked {
		f.Written = cmp.Or(p.written, lastWrite)
		return f
	}
	if misdated && p.arrived != 0 { // or each rename and chmod would pass for a write
		lastWrite = min(lastWrite, p.arrived)
	}
	arrived := lastWrite
	if p.arrived > lastWrite+arrivalSlack {
		arrived = min(p.arrived, now.Now.UnixNano())
	}
	class := cfg.Class(f.Class)
	if class != nil && class.AgeFrom == config.AgeFromArrival && info.Born != 0 && info.Born <= x.arrivals.marked {
		// It was there before the vat was, and its date is just what such a class does not go by.
		arrived = max(arrived, now.Stamped(info.Born))
	}
	f.Written, f.Born = p.written, x.arrivals.lateBirth(info)
	if f.Written == 0 {
		f.Written = dateOf(class, path, lastWrite, arrived, now)
	}
	if arrived != f.Written || f.Written != f.Modified {
		f.Arrived = arrived
	}
	f.JustArrived = !f.Held && rules.WhyKeep(rules.Delete, rules.Indexed(cfg, f, now.Now))&rules.JustArrived != 0
	return f
}

// dateOf gives the time that a file's age counts from. class may be nil.
func dateOf(class *config.Class, path string, lastWrite, arrived int64, now clock.Saved) int64 {
	switch {
	case class == nil:
	case class.AgeFrom == config.AgeFromName:
		if date, found := class.NameTime.Find(path); found && now.Believes(date) {
			return date.UnixNano()
		}
	case class.AgeFrom == config.AgeFromArrival:
		return arrived
	}
	return lastWrite
}
