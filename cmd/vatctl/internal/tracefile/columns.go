package tracefile

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/vatd-project/vatd/cmd/vatctl/internal/table"
)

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
		{&l.op, "op", []string{"io_type", "opcode", "operation", "rw", "type", "direction", "action", "method"}},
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
		return l, fmt.Errorf("%w. Name other columns like --column time=NAME; MSR, SPC, blkparse and fio traces need no header", err)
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

type operation int

const (
	unknown operation = iota
	read
	write
	other // moves no data
)

func operationOf(cell []byte) operation {
	var buf [8]byte
	if len(cell) > len(buf) {
		return unknown
	}
	for i, c := range cell {
		buf[i] = c | 0x20
	}
	switch string(buf[:len(cell)]) {
	case "r", "read", "rs", "ra", "rm", "get":
		return read
	case "w", "write", "ws", "wm", "wsm", "put":
		return write
	case "trim", "discard", "flush", "sync", "fsync", "open", "close", "delete":
		return other
	}
	return unknown
}
