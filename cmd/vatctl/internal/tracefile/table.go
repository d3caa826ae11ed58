package tracefile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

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
	if op == unknown {
		op = scsiOperation(w.r.Bytes(w.op))
	}
	switch op {
	case unknown:
		return request, false, w.r.CellErrorf(w.op, "is neither a read nor a write; write R or W, or a SCSI opcode in hexadecimal such as 28 or 2a")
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
		request.Offset = min(max(request.Offset, -1), maxOffset/sectorSize+1) * sectorSize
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
		text := w.r.Words(w.time)
		for _, layout := range append([]string{w.dateLayout}, dateLayouts...) {
			if t, err := time.Parse(layout, text); err == nil && len(cell) > 0 {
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
		if err != nil || math.Abs(x) >= 1<<53 {
			return 0, 0, false
		} else if math.Signbit(x) {
			return int64(x), x - math.Trunc(x), true
		}
		plain = strconv.AppendFloat(nil, x, 'f', -1, 64) // the digits as they were written, without the float's error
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

// layout says which cell holds what; −1 for none.
type layout struct {
	format                                                       string
	time, size, op, offset, sector, host, volume, file, response int
	timeUnit, responseUnit                                       time.Duration // 0 if not known
}

// tick is the unit of Windows file times.
const tick = 100 * time.Nanosecond

var (
	msrLayout = layout{format: "msr", time: 0, host: 1, volume: 2, op: 3, offset: 4, size: 5, response: 6, sector: -1, file: -1, timeUnit: tick}
	spcLayout = layout{format: "spc", volume: 0, sector: 1, size: 2, op: 3, time: 4, offset: -1, host: -1, file: -1, response: -1, timeUnit: time.Second}
)

// positional recognises a format without a header by its first row.
func positional(r *table.Reader) (layout, bool) {
	// Under a header that was not understood, the columns could be anything.
	if r.Len() < 5 || len(r.Heading()) >= 5 || operationOf(r.Bytes(spcLayout.op)) == unknown {
		return layout{}, false
	}
	if len(r.Bytes(msrLayout.op)) > 1 && r.Len() >= 6 { // SPC has only R and W
		return msrLayout, true
	}
	return spcLayout, true
}

// units are the endings that a time column's name may have, as in time_ms.
var units = map[string]time.Duration{
	"s": time.Second, "sec": time.Second, "seconds": time.Second,
	"ms": time.Millisecond, "msec": time.Millisecond,
	"us": time.Microsecond, "µs": time.Microsecond, "usec": time.Microsecond,
	"ns": time.Nanosecond, "nsec": time.Nanosecond,
}

var (
	timeNames     = []string{"timestamp", "time", "ts", "t", "arrival", "arrivaltime", "starttime", "start", "datetime", "date", "seconds"}
	responseNames = []string{"response", "responsetime", "latency", "lat", "duration"}
)

func withUnits(names []string) []string {
	all := slices.Clone(names)
	for _, name := range names {
		for _, unit := range slices.Sorted(maps.Keys(units)) {
			all = append(all, name+unit)
		}
	}
	return all
}

// unitIn returns the unit that a column's name ends in, or 0.
func unitIn(heading string, names []string) time.Duration {
	words := strings.FieldsFunc(strings.ToLower(heading), func(c rune) bool { return !unicode.IsLetter(c) })
	if len(words) > 1 {
		return units[words[len(words)-1]]
	}
	for _, name := range names {
		if unit, ok := strings.CutPrefix(strings.Join(words, ""), name); ok && name != "t" && units[unit] != 0 {
			return units[unit]
		}
	}
	return 0
}

// header finds the layout of a file that names its columns.
func (p *parser) header(r *table.Reader) (layout, error) {
	l := layout{format: "csv"}
	roles := []struct {
		at      *int
		name    string
		aliases []string
	}{
		{&l.time, "time", withUnits(timeNames)},
		{&l.size, "size", []string{"bytes", "length", "len", "request_size", "io_size", "size_bytes", "nbytes"}},
		{&l.op, "op", []string{"io_type", "opcode", "operation", "command", "cmd", "rw", "type", "direction", "action", "method"}},
		{&l.offset, "offset", []string{"offset_bytes", "io_offset", "position", "address"}},
		{&l.sector, "sector", []string{"lba", "lbn", "block"}},
		{&l.host, "host", []string{"hostname"}},
		{&l.volume, "volume", []string{"volume_id", "vol", "lun", "asu", "disk", "disk_number", "disk_id", "device", "device_id", "dev", "stream"}},
		{&l.file, "file", []string{"file_name", "path", "object", "key", "name"}},
		{&l.response, "response", withUnits(responseNames)},
	}
	var columns []table.Column
	var names []string
	for _, role := range roles {
		column := table.Column{Name: role.name, Aliases: role.aliases, Optional: role.at != &l.time && role.at != &l.size}
		if own, ok := p.Columns[role.name]; ok {
			column = table.Column{Name: own}
		}
		columns, names = append(columns, column), append(names, role.name)
	}
	for role := range p.Columns {
		if !slices.Contains(names, role) {
			return l, fmt.Errorf("no column has the role %q; the roles are %s", role, strings.Join(names, ", "))
		}
	}
	at, err := r.Header(columns...)
	if errors.Is(err, table.ErrNoHeader) {
		return l, fmt.Errorf("%w. Name other columns like --column time=NAME; MSR, SPC, DiskSim, blkparse and fio traces need no header", err)
	} else if err != nil {
		return l, err
	}
	for i, role := range roles {
		*role.at = at[i]
	}
	l.timeUnit = unitIn(r.Heading()[l.time], timeNames)
	if l.response >= 0 {
		l.responseUnit = unitIn(r.Heading()[l.response], responseNames)
	}
	return l, nil
}
