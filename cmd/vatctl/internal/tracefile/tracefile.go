// Package tracefile streams the requests of an I/O trace, whatever its format:
// MSR Cambridge, SPC, DiskSim, blkparse, fio's iolog, or CSV with a header. It
// reads one file, through textfile.
package tracefile

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/textfile"
	"github.com/vatd-project/vatd/policy/trace"
)

// Limits that keep sums of times, and of offsets and sizes, inside an int64.
const (
	maxOffset = 1 << 60
	maxSize   = 1 << 40
	maxSpan   = 100 * 365 * 24 * time.Hour
)

const sectorSize = 512

// Grouping says what a request's source is.
type Grouping int

// The groupings.
const (
	ByVolume Grouping = iota // or by file, in a trace that names only files
	ByFile
	Whole // one source, named "all"
)

// Options settle what a file leaves open. The zero value suits most files.
type Options struct {
	By          Grouping
	NeedOffsets bool
	TimeUnit    time.Duration     // of the times in a CSV or DiskSim file; 0 detects it
	Columns     map[string]string // by role, such as "time", a CSV file's own name for that column
	Progress    func(done float64)
	Notice      func(text string) // is told what had to be assumed
}

// Read hands each read and write of the trace to take, and returns the name of
// the format. An error names the file and, where there is one, the line.
func Read(ctx context.Context, path string, options Options, take func(trace.Request) error) (format string, err error) {
	f, err := textfile.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	n := 0
	return parse(f.Name(), f, options, func(r trace.Request) error {
		if n++; n%4096 == 0 {
			if err := ctx.Err(); err != nil {
				return err
			}
			if options.Progress != nil {
				options.Progress(f.Fraction())
			}
		}
		return take(r)
	})
}

// parser is what the formats share.
type parser struct {
	Options
	name    string
	take    func(trace.Request) error
	sources map[string]string
}

func parse(name string, text io.Reader, options Options, take func(trace.Request) error) (string, error) {
	p := &parser{options, name, take, map[string]string{}}
	r := bufio.NewReaderSize(text, 256<<10)
	head, err := r.Peek(r.Size())
	if err != nil && !errors.Is(err, io.EOF) {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	start := head[:min(len(head), 4096)]
	switch {
	case fioHeader.Match(start):
		return "fio", p.lines(r, (&fioLog{p: p}).line)
	case blkparseEvent.Match(start):
		if p.By == ByFile {
			return "", p.noFiles()
		}
		return "blkparse", p.blkparse(r)
	case bytes.HasPrefix(head, []byte("\x07tae")), bytes.HasPrefix(head, []byte("eat\x07")): // its magic number, in either byte order
		return "", fmt.Errorf("%s: this is blktrace's binary output; turn it into text with blkparse", name)
	}
	times := diskSimTimes(start)
	switch {
	case len(times) == 0 || len(p.Columns) > 0:
		return p.table(r)
	case p.By == ByFile:
		return "", p.noFiles()
	}
	return "disksim", p.diskSim(r, times)
}

func (p *parser) noFiles() error {
	return fmt.Errorf("%s: the trace names no files; group it by volume", p.name)
}

func checkRange(r trace.Request) error {
	switch {
	case r.Size < 0 || r.Size > maxSize:
		return fmt.Errorf("a size of %d bytes is out of range; a request has at most 1 TiB", r.Size)
	case r.Offset < 0 || r.Offset > maxOffset:
		return errors.New("the offset is out of range; it must be from 0 to 1 EiB")
	case r.At < -maxSpan || r.At > maxSpan:
		return errors.New("the time is over 100 years from the first; check its unit")
	}
	return nil
}

// emit checks a request and hands it on.
func (p *parser) emit(r trace.Request, source []byte) error {
	if err := checkRange(r); err != nil {
		return err
	}
	if p.By == Whole {
		source = nil
	}
	var known bool
	if r.Source, known = p.sources[string(source)]; !known {
		r.Source = cmp.Or(string(source), "all")
		if len(p.sources) < 1<<16 { // only to save allocations
			p.sources[string(source)] = r.Source
		}
	}
	return p.take(r)
}
