package main

import (
	"bytes"
	"encoding/json"
	"strconv"
	"unicode/utf8"

	"github.com/vatd-project/vatd/policy/placement"
)

// scanSolveState reads a plainly written state several times faster than
// encoding/json, which would take longer than solving it. It reports false for
// anything unusual or wrong, and leaves that to parseSolveState.
func scanSolveState(text []byte) (placement.State, bool) {
	s := placement.State{Alpha: solveDefaultAlpha}
	if !utf8.Valid(text) {
		return s, false
	}
	in := &solveScanner{text: text, all: string(text)}
	seen := map[string]bool{}
	in.object(func(key string) {
		in.require(!seen[key])
		switch seen[key] = true; key {
		case "alpha":
			s.Alpha = in.number()
		case "vats":
			in.decode(func(d *json.Decoder) error { return d.Decode(&s.Vats) })
		case "classes":
			s.Classes = []placement.Class{}
			in.list(func() { s.Classes = append(s.Classes, in.class()) })
		case "stored":
			s.Stored = make([]placement.Stored, 0, min(bytes.Count(text[in.at:], []byte("{")), len(text)/32))
			in.list(func() { s.Stored = append(s.Stored, in.stored()) })
		case "movement":
			in.decode(func(d *json.Decoder) error { return d.Decode(&s.Movement) })
		case "previous_shares":
			in.decode(func(d *json.Decoder) error { return d.Decode(&s.Previous) })
		case "hedge":
			s.Hedge = in.number()
		case "max_share_change":
			s.MaxShareChange = new(in.number())
		default:
			in.require(false)
		}
	})
	in.peek()
	return s, !in.failed && in.at == len(text)
}

type solveScanner struct {
	text   []byte
	all    string // the same; names are slices of it
	at     int
	failed bool
}

func (in *solveScanner) class() (c placement.Class) {
	in.object(func(key string) {
		switch key {
		case "name":
			c.Name = in.name()
		case "incoming":
			c.Incoming = in.number()
		case "value":
			c.Value = in.number()
		case "read_rate":
			c.ReadRate = in.number()
		case "new_read_rate":
			c.NewReadRate = new(in.number())
		case "vats":
			c.Vats = make([]string, 0, 4)
			in.list(func() { c.Vats = append(c.Vats, in.name()) })
		default:
			in.require(false)
		}
	})
	return c
}

func (in *solveScanner) stored() (s placement.Stored) {
	in.object(func(key string) {
		switch key {
		case "vat":
			s.Vat = in.name()
		case "class":
			s.Class = in.name()
		case "value":
			s.Value = in.number()
		case "bytes":
			s.Bytes = in.number()
		default:
			in.require(false)
		}
	})
	return s
}

// require gives up unless ok, by skipping to the end.
func (in *solveScanner) require(ok bool) {
	if !ok {
		in.failed, in.at = true, len(in.text)
	}
}

// peek skips white space and returns the next byte, or 0 at the end.
func (in *solveScanner) peek() byte {
	for ; in.at < len(in.text); in.at++ {
		if c := in.text[in.at]; c > ' ' || c != ' ' && c != '\n' && c != '\t' {
			return c
		}
	}
	return 0
}

func (in *solveScanner) take(c byte) bool {
	if in.peek() != c {
		return false
	}
	in.at++
	return true
}

func (in *solveScanner) object(member func(key string)) {
	in.require(in.take('{'))
	for more := in.peek() != '}'; more; more = in.take(',') {
		key := in.name()
		in.require(in.take(':'))
		member(key)
	}
	in.require(in.take('}'))
}

func (in *solveScanner) list(element func()) {
	in.require(in.take('['))
	for more := in.peek() != ']'; more; more = in.take(',') {
		element()
	}
	in.require(in.take(']'))
}

// name reads a string that has no escapes.
func (in *solveScanner) name() string {
	in.require(in.take('"'))
	rest := in.all[in.at:]
	for i := 0; i < len(rest) && rest[i] >= ' ' && rest[i] != '\\'; i++ {
		if rest[i] == '"' {
			in.at += i + 1
			return rest[:i]
		}
	}
	in.require(false)
	return ""
}

// number reads a number that has no sign.
func (in *solveScanner) number() float64 {
	in.peek()
	rest, n := in.all[in.at:], 0
	digits := func() bool {
		from := n
		for n < len(rest) && rest[n]-'0' <= 9 {
			n++
		}
		return n > from
	}
	skip := func(a, b byte) bool {
		if n < len(rest) && (rest[n] == a || rest[n] == b) {
			n++
			return true
		}
		return false
	}
	ok := (skip('0', '0') || digits()) && (!skip('.', '.') || digits())
	if skip('e', 'E') {
		skip('+', '-')
		ok = ok && digits()
	}
	value, err := strconv.ParseFloat(rest[:n], 64)
	in.at += n
	in.require(ok && err == nil)
	return value
}

// decode hands the next value to encoding/json.
func (in *solveScanner) decode(value func(*json.Decoder) error) {
	d := json.NewDecoder(bytes.NewReader(in.text[in.at:]))
	d.DisallowUnknownFields()
	err := value(d)
	in.at += int(d.InputOffset())
	in.require(err == nil)
}
