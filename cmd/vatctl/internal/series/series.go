// Package series reads a time series from a CSV file and puts it on an even
// grid. It reads that one file, through table.
package series

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/policy/forecast"
)

const (
	maxSteps = 5_000_000
	day      = 86400
	month    = 365.25 * day / 12
	// LastSecond is the end of the year 9999, the last that RFC 3339 can spell.
	LastSecond = 253402300799 - day
)

// A Series has a value for each step, NaN where the file has none.
type Series struct {
	Name   string // of the column of values, if it has one
	Values []float64
	Step   float64        // in seconds, or in the units of an index
	Zone   *time.Location // of the last row; nil if the times are only an index

	last   float64 // the time of the last step
	months int     // per step, where steps are calendar months
}

// A Time is an instant or, with no zone, an index.
type Time struct {
	seconds float64
	zone    *time.Location
}

// Seconds is the time since 1970, or the index.
func (t Time) Seconds() float64 { return t.seconds }

func (t Time) instant() time.Time {
	return time.UnixMicro(int64(math.Round(t.seconds*1e3)) * 1e3).In(t.zone)
}

func (t Time) String() string {
	if t.zone == nil {
		return strconv.FormatFloat(t.seconds, 'g', 12, 64)
	}
	return t.instant().Format(time.RFC3339Nano)
}

// MarshalJSON gives an RFC 3339 string, or the index as a number.
func (t Time) MarshalJSON() ([]byte, error) {
	if t.zone == nil {
		return []byte(t.String()), nil
	}
	return json.Marshal(t.String())
}

// Time is the time of step i, which may lie past the end.
func (s *Series) Time(i int) Time {
	ahead := i - (len(s.Values) - 1)
	if s.months == 0 {
		return Time{s.last + float64(ahead)*s.Step, s.Zone}
	}
	last := Time{s.last, s.Zone}.instant()
	at := last.AddDate(0, ahead*s.months, 1-last.Day())
	days := at.AddDate(0, 1, -1).Day()
	if last.AddDate(0, 0, 1).Day() != 1 { // otherwise the rows are at the months' ends
		days = min(days, last.Day())
	}
	return Time{float64(at.AddDate(0, 0, days-1).Unix()), s.Zone}
}

// Seasons gives the periods that the calendar suggests, in steps.
func (s *Series) Seasons() []int {
	switch {
	case s.Zone == nil:
		return nil
	case s.months > 0 && 12%s.months == 0:
		return []int{12 / s.months}
	}
	return forecast.Seasons(time.Duration(min(s.Step, 7*day) * 1e9))
}

// StepText spells the step for people.
func (s *Series) StepText() string {
	switch {
	case s.Zone == nil:
		return strconv.FormatFloat(s.Step, 'g', 6, 64)
	case s.months > 0:
		return fmt.Sprintf("%d month(s)", s.months)
	}
	return cli.Seconds(s.Step)
}

type sample struct{ at, value float64 }

// grid takes the usual distance between samples as the step, and counts steps
// back from the last sample. Samples that share a step, as when clocks go
// back, are averaged.
func grid(samples []sample, zone *time.Location) (*Series, error) {
	slices.SortStableFunc(samples, func(a, b sample) int { return cmp.Compare(a.at, b.at) })
	var distances []float64
	for i := 1; i < len(samples); i++ {
		if d := samples[i].at - samples[i-1].at; d > 0 {
			distances = append(distances, d)
		}
	}
	if len(distances) == 0 {
		return nil, fmt.Errorf("every row has the same time, so there is no step to forecast by; give at least two times")
	}
	if 2*(len(distances)+1) <= len(samples) {
		return nil, fmt.Errorf("%d rows share %d times; give one series, with one row for each time", len(samples), len(distances)+1)
	}
	s := &Series{Zone: zone, last: samples[len(samples)-1].at}
	s.setStep(distances)
	span := math.Round((s.last - samples[0].at) / s.Step)
	if span >= maxSteps || span > 1000+100*float64(len(samples)) {
		return nil, fmt.Errorf("the rows are mostly %s apart, but run from %s to %s: %.0f steps, for %d rows; correct or remove the stray times",
			s.StepText(), Time{samples[0].at, zone}, Time{s.last, zone}, span, len(samples))
	}
	s.Values = make([]float64, int(span)+1)
	counts := make([]float64, len(s.Values))
	for _, p := range samples {
		if i := int(span - math.Round((s.last-p.at)/s.Step)); !math.IsNaN(p.value) {
			s.Values[i] += p.value
			counts[i]++
		}
	}
	for i, n := range counts {
		s.Values[i] /= n // 0/0 marks a gap
	}
	return s, nil
}

func (s *Series) setStep(distances []float64) {
	slices.Sort(distances)
	// Gaps only lengthen distances, so look below the middle; then average out jitter.
	usual, sum, n := distances[(len(distances)-1)/3], 0.0, 0.0
	for _, d := range distances {
		if d > usual/1.5 && d < 1.5*usual {
			sum, n = sum+d, n+1
		}
	}
	s.Step = sum / n
	if s.Zone == nil {
		return
	}
	if months := math.Round(s.Step / month); months > 0 && math.Abs(s.Step-months*month) < 2.5*day && distances[0] != distances[len(distances)-1] ||
		months > 0 && math.Abs(s.Step-months*month) < day {
		s.months, s.Step = int(months), months*month
		return
	}
	for _, unit := range []float64{day, 3600, 60, 1, 1e-3} {
		if round := math.Round(s.Step/unit) * unit; math.Abs(round-s.Step) < 0.01*min(s.Step, unit) {
			s.Step = round
			return
		}
	}
}
