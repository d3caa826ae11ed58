package table

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
)

const (
	sampleRows = 200 // rows that decide the separator and the decimal mark
	titleRows  = 30  // rows among which the header must be
)

// sampleRow is one of the file's first rows.
type sampleRow struct {
	cells     []string
	comment   bool
	pos, line int // of its start
	end, next int // position and line of what follows
}

// sample splits the first rows that are not empty. A comment is split too, as
// some files keep their header in one.
func (r *Reader) sample(separator byte) []sampleRow {
	s := newSplitter(separator)
	var rows []sampleRow
	for pos, line := r.pos, r.nextLine; pos < len(r.buf) && len(rows) < sampleRows; {
		row := sampleRow{pos: pos, line: line, comment: isComment(r.buf[pos:])}
		n, err := s.split(r.buf[pos:], r.eof)
		if n == 0 && err == nil {
			break
		}
		if err != nil { // perhaps a title; if not, Next reports it
			n, s.lines = min(lineEnd(r.buf[pos:])+1, len(r.buf)-pos), 1
			if bytes.HasPrefix(r.buf[pos+n-1:], []byte("\r\n")) {
				n++
			}
			row.cells = []string{string(r.buf[pos : pos+n])}
		}
		pos, line = pos+n, line+s.lines
		row.end, row.next = pos, line
		if row.comment && err == nil {
			_, err = s.split(bytes.TrimLeft(r.buf[row.pos:pos], "#"), true)
		}
		for i := 0; err == nil && i < len(s.cells); i++ {
			row.cells = append(row.cells, string(s.cell(i)))
		}
		if len(row.cells) > 0 {
			rows = append(rows, row)
		}
	}
	return rows
}

// agreement is the largest number of rows that have the same width of two or more.
func agreement(rows []sampleRow) int {
	count, most := map[int]int{}, 0
	for _, row := range rows {
		if n := len(row.cells); n > 1 && !row.comment {
			count[n]++
			most = max(most, count[n])
		}
	}
	return most
}

// sniff learns the separator, the decimal mark and where the data starts.
func (r *Reader) sniff() {
	// On a tie the later wins: commas also turn up inside numbers and text.
	separators := []byte{',', ';', '\t'}
	first := bytes.Trim(r.buf[:lineEnd(r.buf)], `" `)
	if len(first) >= 5 && bytes.EqualFold(first[:4], []byte("sep=")) && first[4] != '"' && first[4] < unicode.MaxASCII {
		separators = []byte{first[4]}
		r.pos = lineEnd(r.buf) // the rest of the line reads as an empty row
	}
	best := 0
	for i, separator := range separators {
		rows := r.sample(separator)
		if score := agreement(rows); i == 0 || score > 0 && score >= best {
			best, r.head, r.row = score, rows, newSplitter(separator)
		}
	}
	r.first = slices.IndexFunc(r.head, func(row sampleRow) bool {
		return !row.comment && (len(row.cells) > 1 || best == 0) && slices.ContainsFunc(row.cells, isFigure)
	})
	if r.first < 0 { // no data in sight: all but a header goes to the caller, who can say what is wrong with it
		r.first = slices.IndexFunc(r.head, func(row sampleRow) bool { return !row.comment }) + 1
	}
	for _, row := range r.head[:r.first] {
		r.pos, r.nextLine = row.end, row.next
		if !row.comment && len(row.cells) >= len(r.heading) {
			r.heading = row.cells
		}
	}
	r.decimal = decimalMark(r.head[r.first:])
}

// isFigure reports whether cell looks like a number, a date or a time.
func isFigure(cell string) bool {
	return strings.ContainsAny(cell, "0123456789") && !unicode.IsLetter(rune(cell[0])) &&
		strings.Trim(cell, "0123456789+-.,:/' TZeE\u00a0\u202f\u2212") == ""
}

// Heading is the header that Header found. Failing that it is the widest row of
// text above the data, or nil.
func (r *Reader) Heading() []string { return r.heading }

// Column is a column that a caller looks for. Names match whatever their case,
// spacing and punctuation: "Request Size" is request_size.
type Column struct {
	Name     string
	Aliases  []string
	Optional bool
}

// ErrNoHeader is wrapped by Header's error when no row names all the columns
// needed. The Reader is then unchanged: try other columns, or read by position.
var ErrNoHeader = errors.New("no header")

// Header finds the row that names the columns, and returns the position of
// each, -1 for an optional one that is missing. Data starts right after that
// row, and a row wider than it is an error. Call it before Next.
func (r *Reader) Header(columns ...Column) ([]int, error) {
	var needed, nearest []string
	for _, c := range columns {
		if !c.Optional {
			needed = append(needed, c.Name)
		}
	}
	nearestLine := 0
	for _, row := range r.head[:min(len(r.head), titleRows)] {
		at, missing, twice := match(row.cells, columns)
		if len(missing) > 0 {
			if len(missing) < len(needed) && (nearest == nil || len(missing) < len(nearest)) {
				nearest, nearestLine = missing, row.line
			}
			continue
		}
		if row.comment && r.heading != nil {
			if _, lacks, _ := match(r.heading, columns); len(lacks) == 0 {
				continue // the comment only describes the header below it
			}
		}
		if twice != "" {
			return nil, fmt.Errorf("%s: line %d: two columns are named %s; rename or remove one", r.name, row.line, twice)
		}
		r.pos, r.nextLine, r.heading, r.width = row.end, row.next, row.cells, len(row.cells)
		return at, nil
	}
	want := strings.Join(needed, ",")
	switch {
	case nearest != nil:
		return nil, fmt.Errorf("%s: line %d: %w for %s; the columns needed are %s", r.name, nearestLine, ErrNoHeader, strings.Join(nearest, ", "), want)
	case len(r.head) == 0:
		return nil, fmt.Errorf("%s: the file is empty, with %w; it should start with the line %s", r.name, ErrNoHeader, want)
	}
	return nil, fmt.Errorf("%s: line %d: %w; start the file with a line that names the columns %s", r.name, r.head[0].line, ErrNoHeader, want)
}

func match(cells []string, columns []Column) (at []int, missing []string, twice string) {
	names := make([]string, len(cells))
	for i, cell := range cells {
		names[i] = fold(cell)
	}
	for _, c := range columns {
		i := slices.Index(names, fold(c.Name))
		for _, alias := range c.Aliases {
			if i < 0 {
				i = slices.Index(names, fold(alias))
			}
		}
		if i < 0 && !c.Optional {
			missing = append(missing, c.Name)
		} else if i >= 0 && slices.Contains(names[i+1:], names[i]) {
			twice = c.Name
		}
		at = append(at, i)
	}
	return at, missing, twice
}

func fold(name string) string {
	return strings.Map(func(c rune) rune {
		if unicode.IsLetter(c) || unicode.IsDigit(c) {
			return unicode.ToLower(c)
		}
		return -1
	}, name)
}
