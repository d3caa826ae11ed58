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
func (p *parser) lines(text io.Reader, line func(p *parser, fields [][]byte) error) error {
	scanner := bufio.NewScanner(text)
	scanner.Split(anyLineEnd)
	var fields [][]byte
	n := 1
	for ; scanner.Scan(); n++ {
		fields = slices.AppendSeq(fields[:0], bytes.FieldsSeq(scanner.Bytes()))
		if len(fields) == 0 || fields[0][0] == '#' {
			continue
		}
		if err := line(p, fields); err != nil {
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

var fioHeader = regexp.MustCompile(`(?i)(^|[\r\n])\s*fio\s+version\s+\d+\s+iolog`)

// fioLog reads the iolog of fio. Version 3 starts each line with a time in
// microseconds. Version 2 has only its wait actions to tell the time by.
type fioLog struct {
	version string
	now     time.Duration
}

func (f *fioLog) line(p *parser, fields [][]byte) error {
	if len(fields) == 4 && bytes.EqualFold(fields[0], []byte("fio")) && bytes.EqualFold(fields[3], []byte("iolog")) {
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
		return p.emit(trace.Request{At: f.now, Offset: offset, Size: size, Read: action == "read"}, bytes.Join(fields[:n-3], []byte(" ")))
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

var blkparseEvent = regexp.MustCompile(`(?:^|[\r\n])[ \t]*\d+,\d+[ \t]+\d+[ \t]+\d+[ \t]+\d+\.\d+[ \t]+\d+[ \t]+([A-Za-z]+)[ \t]`)

// blkparse reads that program's default output: device, CPU, sequence number,
// seconds, process, action, RWBS flags, and "sector + count".
type blkparse struct{ action string }

// newBlkparse picks the one action that stands for a request, as each request
// appears under several: queued if the trace has it, else issued, else completed.
func newBlkparse(head []byte) blkparse {
	seen := map[string]bool{}
	for _, event := range blkparseEvent.FindAllSubmatch(head, -1) {
		seen[string(event[1])] = true
	}
	for _, action := range []string{"Q", "D", "C"} {
		if seen[action] {
			return blkparse{action}
		}
	}
	return blkparse{"Q"}
}

func (b blkparse) line(p *parser, fields [][]byte) error {
	if fields[0][0]-'0' > 9 || bytes.IndexByte(fields[0], ',') < 0 {
		return nil // the summary, or a note
	}
	if len(fields) < 7 {
		return errors.New("the event stops short; remove the line, or run blkparse again with its default format")
	}
	flags := fields[6]
	if string(fields[5]) != b.action || !bytes.ContainsAny(flags, "RW") || bytes.ContainsAny(flags, "DE") {
		return nil
	}
	if len(fields) < 10 || string(fields[8]) != "+" {
		if bytes.HasSuffix(fields[len(fields)-1], []byte("]")) {
			return nil // a flush or a device command
		}
		return errors.New(`expected "sector + count"; remove the line, or run blkparse again with its default format`)
	}
	at, err := time.ParseDuration(string(fields[3]) + "s")
	if err != nil {
		return fmt.Errorf("time %.40q is not a number of seconds; correct or remove the line", fields[3])
	}
	offset, badOffset := whole("sector", fields[7], 512)
	size, badSize := whole("count", fields[9], 512)
	if err := errors.Join(badOffset, badSize); err != nil || size == 0 {
		return err
	}
	return p.emit(trace.Request{At: at, Offset: offset, Size: size, Read: bytes.IndexByte(flags, 'R') >= 0}, fields[0])
}
