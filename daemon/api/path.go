package api

import (
	"encoding/json"
	"fmt"
	"strconv"
	"unicode/utf8"
)

// A Path is a file name, which on Linux is any bytes. In JSON, a byte that is
// not part of valid UTF-8 travels as the lone surrogate U+DC00 plus its value,
// the convention of Python's os.fsdecode. Every other name is a plain string.
type Path string

// MarshalJSON implements json.Marshaler.
func (p Path) MarshalJSON() ([]byte, error) {
	out := append(make([]byte, 0, len(p)+2), '"')
	for s := string(p); len(s) > 0; {
		r, n := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && n == 1:
			out = fmt.Appendf(out, `\udc%02x`, s[0])
		case r < 0x20 || r >= 0x7f && r < 0xa0:
			out = fmt.Appendf(out, `\u%04x`, r)
		case r == '"' || r == '\\':
			out = append(out, '\\', s[0])
		default:
			out = append(out, s[:n]...)
		}
		s = s[n:]
	}
	return append(out, '"'), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (p *Path) UnmarshalJSON(text []byte) error {
	var whole string
	if err := json.Unmarshal(text, &whole); err != nil || text[0] != '"' {
		return err
	}
	// encoding/json replaces lone surrogates, so it gets the stretches between them.
	var out []byte
	body, start, afterHigh := text[1:len(text)-1], 0, -1
	flush := func(end int) {
		var part string
		_ = json.Unmarshal(fmt.Appendf(nil, `"%s"`, body[start:end]), &part) // cut from a valid string, between escapes
		out = append(out, part...)
	}
	for i := 0; i < len(body); i++ {
		if body[i] != '\\' {
			continue
		}
		if i++; body[i] != 'u' {
			continue
		}
		unit, _ := strconv.ParseUint(string(body[i+1:i+5]), 16, 16)
		if unit >= 0xd800 && unit < 0xdc00 {
			afterHigh = i + 6
		} else if unit >= 0xdc80 && unit <= 0xdcff && i != afterHigh {
			flush(i - 1)
			out, start = append(out, byte(unit)), i+5
		}
	}
	if start > 0 {
		flush(len(body))
		whole = string(out)
	}
	*p = Path(whole)
	return nil
}
