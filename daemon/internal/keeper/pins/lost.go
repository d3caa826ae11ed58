package pins

import (
	"fmt"
	"maps"
	"slices"
	"time"
)

// Remembered is how long a pin waits for a file that is nowhere in the vat, and so how long its
// alert lasts. A release is remembered as long, for the vats that missed it. Two weeks outlast a holiday.
const Remembered = 14 * 24 * time.Hour

// Seeks reports whether a pin that lost sight of its file before that time is still looking for it.
func (s *Set) Seeks(before time.Time) bool {
	for r := range s.strays {
		if r.sought() && r.missed.Before(before) {
			return true
		}
	}
	return false
}

// GiveUp declares those files lost. The caller has seen all that was in the vat at that time.
func (s *Set) GiveUp(before time.Time) {
	for _, r := range slices.Collect(maps.Keys(s.strays)) {
		if !r.sought() || !r.missed.Before(before) {
			continue
		}
		s.remove(r)
		news := r.lost.IsZero() || r.dormant
		if news {
			r.lost = s.Now().UTC()
		}
		r.missed = time.Time{}
		s.add(r)
		if news && r.lostHold() {
			s.log(r.Path, "it was held, and "+r.fate())
		}
	}
}

// lostHold reports whether held data is known to be gone. A copy that a move never published is no loss.
func (r *record) lostHold() bool { return r.Hold != nil && !r.lost.IsZero() && !r.Arriving }

func (r *record) fate() string {
	if r.dormant {
		return "has been removed, moved out of the vat or replaced by a copy under another name, which is not held"
	}
	return "has been replaced by another of the same name, which is held in its place"
}

// NoteDamage records that another program has cut short or removed the held file at path.
func (s *Set) NoteDamage(path string) {
	hold, _ := s.Covering(path)
	if r := s.byPath[hold.Path]; r != nil && s.Now().Sub(r.Damaged) > damageInterval {
		s.remove(r)
		r.Damaged = s.Now().UTC()
		s.add(r)
		s.log(path, "it is held, and another program has cut it short, replaced it or removed it")
	}
}

// damageInterval spaces the notes on one pin, each of which rewrites the file of pins.
const damageInterval = time.Minute

// damageReport is LossReport for the pins that are still in place.
func (t *table) damageReport(now time.Time) string {
	recent := slices.DeleteFunc(slices.Collect(maps.Keys(t.damaged)), func(r *record) bool { return now.Sub(r.Damaged) > Remembered })
	if len(recent) == 0 {
		return ""
	}
	return fmt.Sprintf("another program has cut short or removed data that is held with %q, and a copy elsewhere is not held; 'vatctl hold' on that path ends this alert",
		slices.MinFunc(recent, byPath).Path)
}

// LossReport is the alert about held data that is gone; "" if there is none.
func (s *Set) LossReport() string {
	var lost []*record
	for r := range s.strays {
		if r.lostHold() {
			lost = append(lost, r)
		}
	}
	if len(lost) == 0 {
		return s.damageReport(s.Now())
	}
	first, remedy := slices.MinFunc(lost, byPath), "release"
	if here := s.byPath[first.Path]; here != nil && here.Hold != nil {
		remedy = "hold"
	}
	report := fmt.Sprintf("the held %q %s; 'vatctl %s' on that path ends this alert", first.Path, first.fate(), remedy)
	if len(lost) > 1 {
		report += fmt.Sprintf(" (%d more are gone, and the journal names each)", len(lost)-1)
	}
	return report
}
