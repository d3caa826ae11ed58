package config

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// maxProblems bounds one report, so that the wrong file does not fill the screen.
const maxProblems = 20

// scalar is a TOML string or number as it was written.
type scalar struct {
	text string
	set  bool
}

func (s *scalar) UnmarshalText(text []byte) error {
	*s = scalar{string(text), true}
	return nil
}

// document is a TOML file being checked. Keys are paths such as "vat.1.capacity".
type document struct {
	name     string
	lines    map[string]int
	problems []error
}

// decode reads text strictly into a T.
func decode[T any](name string, text []byte) (T, *document, error) {
	var into T
	d := &document{name: name, lines: map[string]int{}}
	lines := bytes.Split(text, []byte("\n"))
	for i, line := range lines {
		if !utf8.Valid(line) {
			d.failAt(i+1, "the text is not UTF-8; save the file as UTF-8")
			return into, d, d.err()
		}
	}
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&into)
	if strict, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		for _, e := range strict.Errors {
			line, _ := e.Position()
			d.failAt(line, "%s", unknownKey(reflect.TypeFor[T](), e.Key()))
		}
	} else if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		d.failAt(line, "%s", syntaxProblem(bad, lines[min(max(line, 1), len(lines))-1]))
	} else if err != nil {
		d.failAt(0, "%s; correct the TOML", strings.TrimPrefix(err.Error(), "toml: "))
	} else {
		d.locate(text)
	}
	return into, d, d.err()
}

func syntaxProblem(e *toml.DecodeError, line []byte) string {
	if bytes.ContainsAny(line, "\u00a0“”‘’") {
		return "the line has a no-break space or curly quotes, as text pasted from a page often does; type it again"
	}
	message := strings.TrimPrefix(e.Error(), "toml: ")
	if strings.Contains(message, "cannot decode") || strings.Contains(message, "cannot store") {
		return `this value is of the wrong kind; write text as "text", a list as ["a", "b"], a curve or device as { key = value }, and a repeated section as [[name]]`
	}
	if strings.Contains(message, "already") {
		return message + "; give it once, and write a section that repeats as [[vat]] or [[class]]"
	}
	return message + `; correct the TOML (sizes, durations and paths go in plain "quotes")`
}

// unknownKey says which keys the table that holds key does take.
func unknownKey(t reflect.Type, key toml.Key) string {
	last := key[len(key)-1]
	var known []string
	for _, part := range key {
		for t.Kind() == reflect.Slice || t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		if t.Kind() != reflect.Struct {
			break
		}
		known = known[:0]
		next := t
		for field := range t.Fields() {
			tag := field.Tag.Get("toml")
			known = append(known, tag)
			if strings.EqualFold(tag, part) {
				next = field.Type
			}
		}
		if next == t {
			last = part
			break
		}
		t = next
	}
	return fmt.Sprintf("unknown key %q; the keys here are %s", last, strings.Join(known, ", "))
}

// locate notes the line of every table and key.
func (d *document) locate(text []byte) {
	var p unstable.Parser
	p.Reset(text)
	repeats := map[string]int{}
	line, counted := 1, 0
	note := func(prefix string, n *unstable.Node) string {
		for it := n.Key(); it.Next(); {
			if offset := int(it.Node().Raw.Offset); offset > counted {
				line += bytes.Count(text[counted:offset], []byte("\n"))
				counted = offset
			}
			prefix = strings.TrimPrefix(prefix+"."+strings.ToLower(string(it.Node().Data)), ".")
			if n.Kind == unstable.ArrayTable && it.IsLast() {
				repeats[prefix]++
			}
			if count := repeats[prefix]; count > 0 {
				prefix += "." + strconv.Itoa(count-1)
			}
			if _, seen := d.lines[prefix]; !seen {
				d.lines[prefix] = line
			}
		}
		return prefix
	}
	table := ""
	for p.NextExpression() {
		if n := p.Expression(); n.Kind == unstable.KeyValue {
			note(table, n)
		} else {
			table = note("", n)
		}
	}
}

// fail records a problem at key, or at the nearest table around it.
func (d *document) fail(key, format string, args ...any) {
	line, found := d.lines[key]
	for !found && strings.Contains(key, ".") {
		key = key[:strings.LastIndexByte(key, '.')]
		line, found = d.lines[key]
	}
	d.failAt(line, format, args...)
}

func (d *document) failAt(line int, format string, args ...any) {
	where := d.name
	if line > 0 {
		where += ":" + strconv.Itoa(line)
	}
	if len(d.problems) < maxProblems {
		d.problems = append(d.problems, fmt.Errorf("%s: %s", where, fmt.Sprintf(format, args...)))
	}
}

func (d *document) err() error { return errors.Join(d.problems...) }

func leaf(key string) string { return key[strings.LastIndexByte(key, '.')+1:] }

// read parses an optional value, and gives fallback if it is absent or bad.
func read[T any](d *document, key string, s scalar, fallback T, parse func(string) (T, error)) T {
	if !s.set {
		return fallback
	}
	v, err := parse(s.text)
	if err != nil {
		d.fail(key, "%s: %v", leaf(key), err)
		return fallback
	}
	return v
}

func (d *document) duration(key string, s scalar, fallback, least time.Duration) time.Duration {
	return read(d, key, s, fallback, func(text string) (time.Duration, error) {
		v, err := ParseDuration(text)
		if err == nil && v < least {
			err = fmt.Errorf("%q is too short; use at least %v, or leave the key out", text, least)
		}
		return v, err
	})
}

func (d *document) number(key string, s scalar, fallback, least, most float64) float64 {
	return read(d, key, s, fallback, func(text string) (float64, error) {
		v, err := strconv.ParseFloat(strings.ReplaceAll(strings.TrimSpace(text), "_", ""), 64)
		if err != nil || !(v >= least && v <= most) {
			return 0, fmt.Errorf("%q will not do; use a number from %g to %g", text, least, most)
		}
		return v, nil
	})
}

func (d *document) choice(key string, s scalar, fallback string, choices ...string) string {
	return read(d, key, s, fallback, func(text string) (string, error) {
		if word := strings.ToLower(strings.TrimSpace(text)); slices.Contains(choices, word) {
			return word, nil
		}
		return "", fmt.Errorf("%q is unknown; use one of %s", text, strings.Join(choices, ", "))
	})
}

func parsePercent(text string) (float64, error) {
	digits, ok := strings.CutSuffix(strings.TrimSpace(text), "%")
	v, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if !ok || err != nil || !(v >= 0 && v <= 100) {
		return 0, fmt.Errorf("%q is not a share; write it like \"5%%\"", text)
	}
	return v / 100, nil
}
