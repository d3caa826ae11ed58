package table

import (
	"bytes"
	"math"
	"strconv"
)

// Float reads cell i as a finite number. Digits may be grouped, and the decimal
// mark may be a comma. Where that leaves two readings, as in 1,500, the file's
// first rows decide; if they do not, it is an error.
func (r *Reader) Float(i int) (float64, error) {
	cell := r.Bytes(i)
	if x, ok := plainFloat(cell); ok && (r.pointIsDecimal() || bytes.IndexByte(cell, '.') < 0) {
		return x, nil
	}
	var buf [64]byte
	plain, err := r.Plain(buf[:0], i)
	if err != nil {
		return 0, err
	}
	x, err := strconv.ParseFloat(string(plain), 64)
	if err != nil || math.IsInf(x, 0) {
		return 0, r.CellErrorf(i, "is not a number in range; write it like 1234.5")
	}
	return x, nil
}

// Int reads cell i as a whole number, exactly, also beyond 2^53.
func (r *Reader) Int(i int) (int64, error) {
	var buf [64]byte
	plain, err := r.Plain(buf[:0], i)
	if err != nil {
		return 0, err
	}
	if !bytes.ContainsAny(plain, ".eE") {
		if n, err := strconv.ParseInt(string(plain), 10, 64); err == nil {
			return n, nil
		}
	} else if x, err := r.Float(i); err == nil && x == math.Trunc(x) && math.Abs(x) < 1<<53 {
		return int64(x), nil
	}
	return 0, r.CellErrorf(i, "is not an exact whole number below 2^63; write out all its digits")
}

// Plain appends the number in cell i to dst, spelled as strconv reads it. It
// serves callers that need more digits than a float64 holds.
func (r *Reader) Plain(dst []byte, i int) ([]byte, error) {
	cell, start := r.Bytes(i), len(dst)
	dst, point := respell(dst, cell, '.')
	if point && (r.decimal == '.' || r.pointIsDecimal() && bytes.IndexByte(cell, ',') < 0) {
		return dst, nil
	}
	var buf [64]byte
	other, comma := respell(buf[:0], cell, ',')
	switch {
	case !point && !comma:
		return nil, r.CellErrorf(i, "is not a number; write it like 1234.5, without a unit")
	case !point || comma && r.decimal == ',':
		return append(dst[:start], other...), nil
	case !comma || bytes.Equal(dst[start:], other):
		return dst, nil
	}
	return nil, r.CellErrorf(i, "could mean %s or %s; write numbers without thousands separators, and with other than three decimals",
		string(dst[start:]), string(other))
}

// pointIsDecimal reports whether 1.500 is one and a half. Semicolons hint at a
// locale where it is not.
func (r *Reader) pointIsDecimal() bool {
	return r.decimal == '.' || r.decimal == 0 && r.row.separator != ';'
}

// plainFloat reads a number in strconv's decimal spelling, without a sign.
func plainFloat(cell []byte) (float64, bool) {
	n, whole := leadingDigits(cell, 0)
	end, decimals := whole, 0
	if end < len(cell) && cell[end] == '.' {
		n, decimals = leadingDigits(cell[end+1:], n)
		end += 1 + decimals
	}
	switch {
	case whole == 0 || end < len(cell) && cell[end]|0x20 != 'e':
		return 0, false
	case end == len(cell) && end <= 18 && n < 1<<53:
		// Both operands are exact, so the quotient is correctly rounded.
		return float64(n) / math.Pow10(decimals), true
	}
	x, err := strconv.ParseFloat(string(cell), 64)
	return x, err == nil
}

// leadingDigits appends the digits at the start of s to n, and counts them.
func leadingDigits(s []byte, n int64) (int64, int) {
	for i, c := range s {
		if c-'0' > 9 {
			return n, i
		}
		n = 10*n + int64(c-'0')
	}
	return n, len(s)
}

// respell appends cell to dst in strconv's spelling, and reports whether it is
// a number when mark is the decimal mark.
func respell(dst, cell []byte, mark byte) ([]byte, bool) {
	if rest, ok := bytes.CutPrefix(cell, []byte("\u2212")); ok {
		dst, cell = append(dst, '-'), rest
	} else if len(cell) > 0 && (cell[0] == '-' || cell[0] == '+') {
		dst, cell = append(dst, cell[0]), cell[1:]
	}
	digits := countDigits(cell)
	groupable := digits >= 1 && digits <= 3 && cell[0] != '0'
	dst, cell = append(dst, cell[:digits]...), cell[digits:]
	for groupable {
		n := groupMark(cell, mark)
		if n == 0 || countDigits(cell[n:]) != 3 {
			break
		}
		dst, cell = append(dst, cell[n:n+3]...), cell[n+3:]
		if len(cell) > 0 && cell[0]|0x20 == 'e' { // nobody groups a mantissa
			return dst, false
		}
	}
	if len(cell) > 0 && cell[0] == mark {
		n := countDigits(cell[1:])
		dst, cell, digits = append(append(dst, '.'), cell[1:1+n]...), cell[1+n:], digits+n
	}
	if len(cell) > 1 && cell[0]|0x20 == 'e' {
		n := 1
		if cell[1] == '-' || cell[1] == '+' {
			n++
		}
		return append(dst, cell...), digits > 0 && n < len(cell) && n+countDigits(cell[n:]) == len(cell)
	}
	return dst, digits > 0 && len(cell) == 0
}

func countDigits(s []byte) int {
	_, count := leadingDigits(s, 0)
	return count
}

// groupMark is the length of the thousands separator that s starts with, or 0.
func groupMark(s []byte, decimal byte) int {
	if len(s) < 4 || s[0] == decimal {
		return 0
	}
	for _, mark := range [...]string{",", ".", " ", "'", "\u00a0", "\u202f", "\u2019"} {
		if string(s[:len(mark)]) == mark {
			return len(mark)
		}
	}
	return 0
}

// decimalMark is the mark of those numbers in rows that can be read in only
// one way. It is 0 if there are none, or if they disagree.
func decimalMark(rows []sampleRow) byte {
	var points, commas bool
	for _, row := range rows {
		for _, text := range row.cells {
			cell := []byte(text)
			_, point := respell(nil, cell, '.')
			_, comma := respell(nil, cell, ',')
			points = points || point && !comma && !row.comment
			commas = commas || comma && !point && !row.comment && bytes.IndexByte(cell, ',') >= 0
		}
	}
	switch {
	case points == commas:
		return 0
	case points:
		return '.'
	}
	return ','
}
