// Package table streams CSV files as people save them: separated by commas,
// semicolons or tabs, with any line ending, quotes, titles, comments and blank
// rows. It reads one file, through textfile, and allocates nothing per row.
//
//	r, err := table.Open(path)
//	defer r.Close()
//	at, err := r.Header(table.Column{Name: "size"}) // leave out for a file without a header
//	for r.Next() {
//		size, err := r.Float(at[0])
//	}
//	return r.Err()
package table

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/vatd-project/vatd/cmd/internal/textfile"
)

const (
	maxRow     = 64 << 10   // bytes
	bufferSize = 4 * maxRow // also how much is examined to learn the file's habits
)

// Reader yields the data rows of one file. Its errors name the file and line.
type Reader struct {
	file *textfile.File
	name string
	src  io.Reader
	buf  []byte // buf[pos:] is unread
	pos  int
	eof  bool
	err  error

	row      splitter
	line     int // where the current row starts
	nextLine int

	head    []sampleRow // the first rows
	first   int         // index in head of the first data row
	heading []string
	width   int  // cells that a row may fill; 0 for any number
	decimal byte // the decimal mark that the first rows show, or 0
}

// Open opens path, or standard input for "-", and stands before the first row
// that holds a number or a date: titles and a header are passed over.
func Open(path string) (*Reader, error) {
	f, err := textfile.Open(path)
	if err != nil {
		return nil, err
	}
	r, err := From(f.Name(), f)
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	r.file = f
	return r, nil
}

// From is Open for text that the caller has opened, and perhaps peeked into.
// The caller closes it and tracks progress: do not call Close or Fraction.
func From(name string, src io.Reader) (*Reader, error) {
	r := &Reader{name: name, src: src, buf: make([]byte, 0, bufferSize), nextLine: 1}
	r.fill()
	if r.err != nil {
		return nil, r.err
	}
	if bytes.IndexByte(r.buf[:min(len(r.buf), 1024)], 0) >= 0 {
		return nil, fmt.Errorf("%s: this is binary data, not text; save it as CSV", name)
	}
	r.sniff()
	return r, nil
}

// Close closes the file.
func (r *Reader) Close() error { return r.file.Close() }

// Name is how messages should refer to the file.
func (r *Reader) Name() string { return r.name }

// Fraction is how much of the file has been read, or 0 if its size is unknown.
func (r *Reader) Fraction() float64 { return r.file.Fraction() }

// Line is the line on which the current row starts.
func (r *Reader) Line() int { return r.line }

// Err is the error that made Next return false, if any.
func (r *Reader) Err() error { return r.err }

// Errorf makes an error that names the file and the current line.
func (r *Reader) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s: line %d: %w", r.name, r.line, fmt.Errorf(format, args...))
}

func (r *Reader) fill() {
	kept := copy(r.buf[:cap(r.buf)], r.buf[r.pos:])
	r.buf, r.pos = r.buf[:kept], 0
	// Not io.ReadFull: it would hide the ErrUnexpectedEOF of a cut-off gzip file.
	for len(r.buf) < cap(r.buf) && !r.eof && r.err == nil {
		n, err := r.src.Read(r.buf[len(r.buf):cap(r.buf)])
		r.buf = r.buf[:len(r.buf)+n]
		if r.eof = errors.Is(err, io.EOF); err != nil && !r.eof {
			r.err = fmt.Errorf("%s: %w", r.name, err)
		}
	}
}

// Next moves to the next row that is neither empty nor a comment (a line that
// starts with #). It returns false at the end of the file or on an error.
func (r *Reader) Next() bool {
	for r.err == nil && (r.pos < len(r.buf) || !r.eof) {
		r.line = r.nextLine
		n, err := r.row.split(r.buf[r.pos:], r.eof)
		switch {
		case err != nil:
			r.err = r.Errorf("%w", err)
		case n == 0:
			r.fill()
		default:
			r.pos += n
			r.nextLine += r.row.lines
			if r.width > 0 && r.Len() > r.width {
				r.err = r.Errorf("%d cells under a header of %d; put quotes around a cell that contains %q, and write numbers like 1234.5",
					r.Len(), r.width, r.row.separator)
			} else if r.Len() > 0 {
				return true
			}
		}
	}
	return false
}

// Len is the number of cells in the current row, up to the last that is not empty.
func (r *Reader) Len() int { return len(r.row.cells) }

// Bytes is cell i without its quotes and surrounding spaces, valid until Next.
// A cell that the row lacks, as at i = -1, is empty.
func (r *Reader) Bytes(i int) []byte {
	if i < 0 || i >= len(r.row.cells) {
		return nil
	}
	return r.row.cell(i)
}

// Text is a copy of Bytes.
func (r *Reader) Text(i int) string { return string(r.Bytes(i)) }

// Words is Text with no-break spaces made plain. Exports put them into dates and before "PM".
func (r *Reader) Words(i int) string { return plainSpaces.Replace(r.Text(i)) }

var plainSpaces = strings.NewReplacer("\u00a0", " ", "\u202f", " ")

// CellErrorf is Errorf for cell i. The message follows the column's name and
// the cell's text, as in: size "x" is not a number.
func (r *Reader) CellErrorf(i int, format string, args ...any) error {
	column := fmt.Sprintf("column %d", i+1)
	if i >= 0 && i < len(r.heading) && r.heading[i] != "" {
		column = fmt.Sprintf("%.40s", r.heading[i])
	}
	if len(r.Bytes(i)) == 0 {
		return r.Errorf("%s is empty; fill it in or remove the row", column)
	}
	return r.Errorf("%s %.40q %w", column, r.Bytes(i), fmt.Errorf(format, args...))
}
