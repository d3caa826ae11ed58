// Package series reads a time series from a CSV file or Prometheus's JSON, and
// puts it on an even grid. It reads that one file, through textfile.
package series

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/table"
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

const maxValue = 1e50

// Options settle what a file may leave open.
type Options struct {
	Column string // the name of the column of values, or labels of a Prometheus series
	Dates  string // "dmy" or "mdy"
}

// missing is how tools spell a gap.
var missing = []string{"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}

// Read reads the series in path, or in standard input for "-".
func Read(ctx context.Context, path string, opts Options) (*Series, error) {
	if opts.Dates != "" && opts.Dates != "dmy" && opts.Dates != "mdy" {
		return nil, fmt.Errorf("--dates takes dmy or mdy, not %q", opts.Dates)
	}
	f, err := textfile.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	buffered := bufio.NewReader(f.Reader)
	f.Reader = buffered
	head, err := buffered.Peek(buffered.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%s: %w", f.Name(), err)
	}
	if jsonStart.Match(head) {
		text, err := f.ReadAll(maxJSON)
		if err != nil {
			return nil, err
		}
		return readPrometheus(f.Name(), text, opts.Column)
	}
	r, err := table.From(f.Name(), f)
	if err != nil {
		return nil, err
	}
	return readTable(ctx, r, opts)
}

func hasValue(samples []sample) bool {
	return slices.ContainsFunc(samples, func(s sample) bool { return !math.IsNaN(s.value) })
}

func readTable(ctx context.Context, r *table.Reader, opts Options) (*Series, error) {
	cols, err := findColumns(r, opts.Column)
	if err != nil {
		return nil, err
	}
	times := clock{order: opts.Dates}
	var samples []sample
	for r.Next() {
		if len(samples) == maxSteps {
			return nil, r.Errorf("more than %d rows; keep the most recent, or use a longer step", maxSteps)
		}
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if !cols.named && r.Len() > 2 {
			return nil, r.Errorf("%d columns; give two, or head them time and value, or name the values with --column", r.Len())
		}
		if err := times.read(r, cols.time); err != nil {
			return nil, err
		}
		value, err := readValue(r, cols.value)
		if err != nil {
			return nil, err
		}
		samples = append(samples, sample{value: value})
	}
	if err := r.Err(); err != nil {
		return nil, err
	}
	if !hasValue(samples) {
		return nil, fmt.Errorf("%s has no values; give rows of a time and a value, like 2026-01-31 14:00:00,250", r.Name())
	}
	var s *Series
	heading := append(slices.Clip(r.Heading()), make([]string, 2+max(cols.time, cols.value))...)
	if err = times.assignTimes(samples, heading[cols.time]); err == nil {
		s, err = grid(samples, times.zone)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", r.Name(), err)
	}
	s.Name = heading[cols.value]
	return s, nil
}

type columns struct {
	time, value int
	named       bool // the values were found by name, so other columns do no harm
}

func findColumns(r *table.Reader, name string) (columns, error) {
	when := table.Column{Name: "time", Aliases: []string{"timestamp", "datetime", "date", "ds", "index"}, Optional: true}
	value := table.Column{Name: "value"}
	if name != "" {
		value.Name = name
	}
	at, err := r.Header(when, value)
	switch {
	case err == nil && at[0] >= 0:
		return columns{at[0], at[1], true}, nil
	case err == nil && at[1] == 0:
		return columns{1, 0, true}, nil
	case err == nil:
		return columns{0, at[1], true}, nil
	case name != "" || !errors.Is(err, table.ErrNoHeader):
		return columns{}, err
	}
	when.Optional = false
	if at, err := r.Header(when); err == nil && at[0] == 1 {
		return columns{1, 0, false}, nil
	}
	return columns{0, 1, false}, nil
}

func readValue(r *table.Reader, i int) (float64, error) {
	v, err := r.Float(i)
	switch {
	case err != nil && slices.Contains(missing, strings.ToLower(r.Text(i))):
		return math.NaN(), nil
	case err != nil:
		return 0, err
	case v < 0:
		return 0, r.CellErrorf(i, "is negative, which a load cannot be; leave the cell empty for a gap")
	case v > maxValue:
		return 0, r.CellErrorf(i, "is over the limit of %g; use a larger unit", maxValue)
	}
	return v, nil
}
