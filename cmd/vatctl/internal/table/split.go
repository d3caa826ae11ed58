package table

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/bits"
)

var (
	errLong      = errors.New("the row is over the limit of 64 KiB; check that this is a CSV file and that its quotes are closed")
	errOpenQuote = errors.New(`a quote is never closed; close it, and write a quote inside a cell as ""`)
	errQuote     = errors.New(`text follows a closing quote; write a quote inside a cell as ""`)
)

type span struct {
	from, to int
	escaped  bool // it is in splitter.unescaped, not in splitter.data
}

// splitter cuts one row into cells, leaving its input as it is.
type splitter struct {
	separator byte
	ends      [256]bool // bytes that end an unquoted cell
	data      []byte
	unescaped []byte
	cells     []span
	lines     int // lines that the row takes up
}

func newSplitter(separator byte) splitter {
	s := splitter{separator: separator}
	s.ends[separator], s.ends['\n'], s.ends['\r'] = true, true, true
	return s
}

func (s *splitter) cell(i int) []byte {
	c := s.cells[i]
	if c.escaped {
		return s.unescaped[c.from:c.to]
	}
	return s.data[c.from:c.to]
}

// split takes the first row of data and returns its length, or 0 if data ends
// inside it and is not the last. A comment has no cells.
func (s *splitter) split(data []byte, last bool) (int, error) {
	long := len(data) > maxRow
	if long {
		data, last = data[:maxRow], false
	}
	s.data, s.cells, s.unescaped, s.lines = data, s.cells[:0], s.unescaped[:0], 1
	end, err := s.cut()
	if end+1 >= len(data) && !last { // one byte more tells CR from CRLF
		if long {
			return 0, errLong
		}
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	for n := len(s.cells); n > 0 && s.cells[n-1].from == s.cells[n-1].to; n-- {
		s.cells = s.cells[:n-1]
	}
	if end+1 < len(data) && data[end] == '\r' && data[end+1] == '\n' {
		end++
	}
	return min(end+1, len(data)), nil
}

// isComment tells a comment from a row that starts with a spreadsheet's error
// value, which has to be reported and not passed over.
func isComment(row []byte) bool {
	for _, value := range [...]string{"#VALUE!", "#N/A", "#REF!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"} {
		if len(row) >= len(value) && string(row[:len(value)]) == value {
			return false
		}
	}
	return row[0] == '#'
}

// cut fills s.cells and returns where it stopped: at the line's end, or at a fault.
func (s *splitter) cut() (int, error) {
	data, i := s.data, 0
	if len(data) > 0 && data[0] == '#' && isComment(data) {
		return lineEnd(data), nil
	}
	for {
		from := i
		if i < len(data) && (data[i] <= '"' || data[i] == 0xc2) {
			from = s.skipSpace(i)
		}
		if from < len(data) && data[from] == '"' {
			var err error
			if i, err = s.cutQuoted(from + 1); err != nil {
				return i, err
			}
		} else {
			i = s.cellEnd(from)
			to := i
			if to > from && (data[to-1] <= ' ' || data[to-1] == 0xa0) {
				to = from + len(bytes.TrimRight(data[from:to], spaces))
			}
			s.cells = append(s.cells, span{from: from, to: to})
		}
		if i == len(data) || data[i] != s.separator {
			return i, nil
		}
		i++
	}
}

// cellEnd finds the next separator or line ending, eight bytes at a time.
func (s *splitter) cellEnd(i int) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	data := s.data
	for i+8 <= len(data) {
		word := binary.LittleEndian.Uint64(data[i:])
		match := word ^ ones*uint64(s.separator)
		// The lowest high bit marks the first byte that is the separator or at most CR.
		marks := ((match-ones)&^match | (word-ones*('\r'+1))&^word) & highs
		i += bits.TrailingZeros64(marks) / 8
		if marks != 0 {
			if s.ends[data[i]] {
				return i
			}
			i++
		}
	}
	for i < len(data) && !s.ends[data[i]] {
		i++
	}
	return i
}

// spaces includes the no-break space, and the Ctrl-Z that ends a DOS file.
const spaces = " \t\u00a0\x1a"

func lineEnd(data []byte) int {
	if i := bytes.IndexAny(data, "\r\n"); i >= 0 {
		return i
	}
	return len(data)
}

func (s *splitter) skipSpace(i int) int {
	for i < len(s.data) && s.data[i] != s.separator {
		switch {
		case s.data[i] == ' ' || s.data[i] == '\t':
			i++
		case bytes.HasPrefix(s.data[i:], []byte("\u00a0")):
			i += 2
		default:
			return i
		}
	}
	return i
}

// cutQuoted takes the cell whose text starts at from, just after a quote.
func (s *splitter) cutQuoted(from int) (int, error) {
	data, to, escaped := s.data, from, false
	for ; ; to++ {
		if to == len(data) {
			return to, errOpenQuote
		}
		if c := data[to]; c == '\r' || c == '\n' && data[to-1] != '\r' {
			s.lines++
		} else if c == '"' {
			if to+1 == len(data) || data[to+1] != '"' {
				break
			}
			escaped = true
			to++
		}
	}
	end := s.skipSpace(to + 1)
	if end < len(data) && !s.ends[data[end]] {
		return end, errQuote
	}
	to = from + len(bytes.TrimRight(data[from:to], spaces))
	from = to - len(bytes.TrimLeft(data[from:to], spaces))
	cell := span{from: from, to: to}
	if escaped {
		cell = span{from: len(s.unescaped), escaped: true}
		for i := from; i < to; i++ {
			s.unescaped = append(s.unescaped, data[i])
			if data[i] == '"' {
				i++
			}
		}
		cell.to = len(s.unescaped)
	}
	s.cells = append(s.cells, cell)
	return end, nil
}
