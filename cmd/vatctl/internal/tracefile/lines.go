package tracefile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/vatd-project/vatd/policy/trace"
)

// lines reads a format whose fields are separated by spaces.
func (p *parser) lines(text io.Reader, line func(fields [][]byte) error) error {
	scanner := bufio.NewScanner(text)
	scanner.Split(anyLineEnd)
	var fields [][]byte
	n := 1
	for ; scanner.Scan(); n++ {
		fields = slices.AppendSeq(fields[:0], bytes.FieldsSeq(scanner.Bytes()))
		if len(fields) == 0 || fields[0][0] == '#' {
			continue
		}
		if err := line(fields); err != nil {
			return fmt.Errorf("%s: line %d: %w", p.name, n, errors.Join(scanner.Err(), err))
		}
	}
	if errors.Is(scanner.Err(), bufio.ErrTooLong) {
		return fmt.Errorf("%s: line %d is over the limit of 64 KiB; check that this is a trace", p.name, n)
	} else if scanner.Err() != nil {
		return fmt.Errorf("%s: line %d: %w", p.name, n, scanner.Err())
	}
	return nil
}

// anyLineEnd is bufio.ScanLines, for lines that may also end in a bare CR.
func anyLineEnd(data []byte, atEOF bool) (int, []byte, error) {
	if i := bytes.IndexAny(data, "\r\n"); i >= 0 && i+1 < len(data) && data[i] == '\r' && data[i+1] != '\n' {
		return i + 1, data[:i], nil
	}
	return bufio.ScanLines(data, atEOF)
}

// whole reads a count of units, and returns it times the unit.
func whole(what string, field []byte, unit int64) (int64, error) {
	n, err := strconv.ParseInt(string(field), 10, 64)
	if err != nil || n < 0 || n > maxOffset/unit {
		return 0, fmt.Errorf("%s %.40q is not a whole number in range; correct or remove the line", what, field)
	}
	return n * unit, nil
}

var fioHeader = regexp.MustCompile(`(?i)(^|[\r\n])[\s\pZ]*fio[\s\pZ]+version[\s\pZ]+\d+[\s\pZ]+iolog`)

// fioLog reads the iolog of fio. Version 3 starts each line with a time in
// microseconds. Version 2 has only its wait actions to tell the time by.
type fioLog struct {
	p       *parser
	version string
	now     time.Duration
}

func (f *fioLog) line(fields [][]byte) error {
	if len(fields) >= 4 && bytes.EqualFold(fields[0], []byte("fio")) && bytes.EqualFold(fields[3], []byte("iolog")) {
		if f.version = string(fields[2]); f.version != "2" && f.version != "3" {
			return fmt.Errorf("iolog version %.10s is not known; versions 2 and 3 are", f.version)
		}
		return nil
	}
	switch f.version {
	case "": // a title
		return nil
	case "3":
		at, err := whole("time", fields[0], int64(time.Microsecond))
		if err != nil {
			return err
		}
		f.now, fields = time.Duration(at), fields[1:]
	}
	n := len(fields)
	if n >= 2 && slices.Contains([]string{"add", "open", "close"}, string(fields[n-1])) {
		return nil
	}
	if n < 4 {
		return errors.New("expected a file, an action, an offset and a length; correct or remove the line")
	}
	switch action := string(fields[n-3]); action {
	case "read", "write":
		offset, badOffset := whole("offset", fields[n-2], 1)
		size, badSize := whole("length", fields[n-1], 1)
		if err := errors.Join(badOffset, badSize); err != nil {
			return err
		}
		return f.p.emit(trace.Request{At: f.now, Offset: offset, Size: size, Read: action == "read"}, bytes.Join(fields[:n-3], []byte(" ")))
	case "wait":
		wait, err := whole("wait", fields[n-2], int64(time.Microsecond))
		f.now = min(f.now+time.Duration(wait), maxSpan+1)
		return err
	case "sync", "datasync", "sync_file_range", "trim":
		return nil
	default:
		return fmt.Errorf("action %.40q is not one of fio's; correct or remove the line", action)
	}
}
