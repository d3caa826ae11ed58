package series

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/vatd-project/vatd/cmd/vatctl/internal/table"
)

const maxValue = 1e50

// Options settle what a file may leave open.
type Options struct {
	Column string // the name of the column of values
	Dates  string // "dmy" or "mdy"
}

// missing is how tools spell a gap.
var missing = []string{"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}

// Read reads the series in path, or in standard input for "-".
func Read(ctx context.Context, path string, opts Options) (*Series, error) {
	if opts.Dates != "" && opts.Dates != "dmy" && opts.Dates != "mdy" {
		return nil, fmt.Errorf("--dates takes dmy or mdy, not %q", opts.Dates)
	}
	r, err := table.Open(path)
	if err != nil {
		return nil, err
	}
	defer r.Close()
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
	if !slices.ContainsFunc(samples, func(s sample) bool { return !math.IsNaN(s.value) }) {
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
