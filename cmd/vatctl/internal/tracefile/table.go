package tracefile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"time"

	"github.com/vatd-project/vatd/cmd/vatctl/internal/table"
	"github.com/vatd-project/vatd/policy/trace"
)

// table reads the formats whose fields are separated as in CSV.
func (p *parser) table(text io.Reader) (format string, err error) {
	r, err := table.From(p.name, text)
	if err != nil {
		return "", err
	}
	l, err := p.header(r)
	if err != nil && (!errors.Is(err, table.ErrNoHeader) || len(p.Columns) > 0) {
		return "", err
	}
	more := r.Next()
	if err != nil {
		var known bool
		if l, known = positional(r); !more || !known {
			return "", cmp.Or(r.Err(), err)
		}
	}
	switch {
	case p.By == ByFile && l.file < 0:
		return "", p.noFiles()
	case p.NeedOffsets && max(l.offset, l.sector) < 0:
		return "", fmt.Errorf("%s: the trace has no offsets; name their column like --column offset=NAME", p.name)
	case p.By == ByFile || l.volume < 0:
		l.volume = l.file
	}
	rows := rowReader{r: r, layout: l}
	rows.timeUnit = cmp.Or(p.TimeUnit, l.timeUnit)
	var source []byte
	for ; more; more = r.Next() {
		request, moves, err := rows.request()
		if err != nil {
			return "", err
		}
		if !moves {
			continue
		}
		source = append(source[:0], r.Bytes(l.host)...)
		if len(source) > 0 && l.volume >= 0 {
			source = append(source, '_')
		}
		source = append(source, r.Bytes(l.volume)...)
		if err := p.emit(request, source); err != nil {
			return "", r.Errorf("%w", err)
		}
	}
	return l.format, r.Err()
}

type rowReader struct {
	r *table.Reader
	layout
	started    bool
	dateLayout string    // if times are dates
	firstDate  time.Time // times count from the first, so that no digits are lost
	firstWhole int64
}

// request reads the current row, and reports whether it is a read or a write.
func (w *rowReader) request() (request trace.Request, moves bool, err error) {
	op := read
	if w.op >= 0 {
		op = operationOf(w.r.Bytes(w.op))
	}
	switch op {
	case unknown:
		return request, false, w.r.CellErrorf(w.op, "is neither a read nor a write; write R or W")
	case other:
		return request, false, nil
	}
	request.Read = op == read
	if request.At, err = w.at(); err != nil {
		return request, false, err
	}
	if request.Size, err = w.r.Int(w.size); err != nil {
		return request, false, err
	}
	if w.offset >= 0 {
		request.Offset, err = w.r.Int(w.offset)
	} else if w.sector >= 0 {
		request.Offset, err = w.r.Int(w.sector)
		request.Offset = min(max(request.Offset, -1), maxOffset/512+1) * 512
	}
	if request.Timed = len(w.r.Bytes(w.response)) > 0; request.Timed && err == nil {
		var n float64
		n, err = w.r.Float(w.response)
		request.Response = span(n, cmp.Or(w.responseUnit, w.timeUnit, time.Second))
	}
	return request, true, err
}

// span converts so many units; what is out of range stays out of range.
func span(n float64, unit time.Duration) time.Duration {
	return time.Duration(math.Round(min(max(n*float64(unit), -1.1*float64(maxSpan)), 1.1*float64(maxSpan))))
}

var dateLayouts = []string{time.RFC3339, "2006-01-02 15:04:05Z07:00", "2006-01-02T15:04:05", time.DateTime, "2006/01/02 15:04:05"}

func (w *rowReader) at() (time.Duration, error) {
	first := !w.started
	w.started = true
	if cell := w.r.Bytes(w.time); w.dateLayout != "" || first && bytes.ContainsAny(cell, ":/") {
		for _, layout := range append([]string{w.dateLayout}, dateLayouts...) {
			if t, err := time.Parse(layout, string(cell)); err == nil && len(cell) > 0 {
				if w.dateLayout = layout; first {
					w.firstDate = t
				}
				return t.Sub(w.firstDate), nil
			}
		}
		return 0, w.r.CellErrorf(w.time, "is not a time; write it like 2024-03-31 15:04:05.123, or as a number of seconds")
	}
	var buf [64]byte
	plain, err := w.r.Plain(buf[:0], w.time)
	if err != nil {
		return 0, err
	}
	whole, fraction, ok := splitNumber(plain)
	if !ok {
		return 0, w.r.CellErrorf(w.time, "is out of range, or was rounded by a spreadsheet; write out all its digits")
	}
	if first {
		w.firstWhole, w.timeUnit = whole, cmp.Or(w.timeUnit, unitOfClock(whole))
	}
	return span(float64(whole-w.firstWhole)+fraction, w.timeUnit), nil
}

// splitNumber keeps a number's whole part exact, which a float64 would not.
func splitNumber(plain []byte) (whole int64, fraction float64, ok bool) {
	if bytes.ContainsAny(plain, "eE-") {
		x, err := strconv.ParseFloat(string(plain), 64)
		return int64(x), x - math.Trunc(x), err == nil && math.Abs(x) < 1<<53
	}
	var badWhole, badFraction error
	if point := bytes.IndexByte(plain, '.'); point >= 0 {
		if point+1 < len(plain) {
			fraction, badFraction = strconv.ParseFloat(string(plain[point:]), 64)
		}
		plain = plain[:point]
	}
	if len(bytes.TrimPrefix(plain, []byte("+"))) > 0 {
		whole, badWhole = strconv.ParseInt(string(plain), 10, 63)
	}
	return whole, fraction, badWhole == nil && badFraction == nil
}

// unitOfClock picks the unit in which a reading of the wall clock falls between
// about 1990 and 2100. Any other number is taken as seconds.
func unitOfClock(reading int64) time.Duration {
	if reading > 1.22e17 && reading < 1.58e17 { // counted from 1601
		return tick
	}
	for _, unit := range []time.Duration{time.Millisecond, time.Microsecond, time.Nanosecond} {
		if seconds := float64(reading) * unit.Seconds(); seconds > 6e8 && seconds < 4.1e9 {
			return unit
		}
	}
	return time.Second
}
