package tracefile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/vatd-project/vatd/policy/trace"
)

// diskSimFields are time, device, sector, count of sectors, and flags in
// hexadecimal, of which the lowest bit marks a read.
const diskSimFields = 5

var diskSimRequest = regexp.MustCompile(`^\s*\d+(\.\d*)?([eE][-+]?\d+)?(\s+\d+){3}\s+(0[xX])?[[:xdigit:]]{1,4}\s*$`)

// diskSimTimes returns the times of the requests in head, the start of a file,
// or nothing if it is not in DiskSim's ASCII format.
func diskSimTimes(head []byte) (times []float64) {
	underHeader := false
	for line := range bytes.FieldsFuncSeq(head, func(c rune) bool { return c == '\r' || c == '\n' }) {
		fields := bytes.Fields(line)
		switch {
		case len(fields) == 0:
		case diskSimRequest.Match(line):
			if underHeader {
				return nil
			}
			at, _ := strconv.ParseFloat(string(fields[0]), 64) // one out of range is reported with its line
			times = append(times, at)
		case len(times) > 0 || fields[0][0]-'0' <= 9:
			return times
		default: // a title or a comment, unless it names columns, which could then be in any order
			underHeader = bytes.ContainsRune(bytes.TrimSpace(line), '\t') || len(fields) == diskSimFields && fields[0][0] != '#'
		}
	}
	return times
}

// looksLikeNanoseconds tells the traces of MQSim and SSDsim, which share the
// format, from DiskSim's own in milliseconds. Their times are whole numbers,
// and as milliseconds would leave a second or more between requests.
func looksLikeNanoseconds(times []float64) bool {
	fractional := slices.ContainsFunc(times, func(t float64) bool { return t != math.Trunc(t) })
	return !fractional && slices.Max(times)-slices.Min(times) >= 1000*float64(max(len(times)-1, 1))
}

func (p *parser) diskSim(text io.Reader, firstTimes []float64) error {
	unit := cmp.Or(p.TimeUnit, time.Millisecond)
	if p.TimeUnit == 0 && looksLikeNanoseconds(firstTimes) {
		unit = time.Nanosecond
		if p.Notice != nil {
			p.Notice(p.name + ": the times are large whole numbers, so they are read as nanoseconds; --time-unit gives another unit")
		}
	}
	started := false
	return p.lines(text, func(fields [][]byte) error {
		if started = started || fields[0][0]-'0' <= 9; !started {
			return nil // a title
		}
		if len(fields) != diskSimFields {
			return errors.New("expected a time, a device, a sector, a count and flags; correct or remove the line")
		}
		at, err := strconv.ParseFloat(string(fields[0]), 64)
		if err != nil || math.IsNaN(at) {
			return fmt.Errorf("time %.40q is not a number; write it like 1234.5", fields[0])
		}
		flags, err := strconv.ParseUint(string(bytes.TrimPrefix(bytes.ToLower(fields[4]), []byte("0x"))), 16, 32)
		if err != nil {
			return fmt.Errorf("flags %.40q are not hexadecimal; write 1 for a read and 0 for a write", fields[4])
		}
		offset, badOffset := whole("sector", fields[2], sectorSize)
		size, badSize := whole("count", fields[3], sectorSize)
		if err := errors.Join(badOffset, badSize); err != nil {
			return err
		}
		return p.emit(trace.Request{At: span(at-firstTimes[0], unit), Offset: offset, Size: size, Read: flags&1 == 1}, fields[1])
	})
}
