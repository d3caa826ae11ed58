package textfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"unicode/utf8"
)

// ReadJSON reads one JSON document of at most limit bytes. Unknown fields are
// errors, so that a misspelt one is not silently ignored.
func ReadJSON[T any](path string, limit int64) (T, error) {
	text, err := Read(path, limit)
	if err != nil {
		var zero T
		return zero, err
	}
	return ParseJSON[T](path, text)
}

// ParseJSON is ReadJSON for text already read. Errors name the file and line.
func ParseJSON[T any](name string, text []byte) (T, error) {
	var v T
	at := func(offset int64, problem string) error {
		line := 1 + bytes.Count(text[:min(max(offset, 0), int64(len(text)))], []byte("\n"))
		return fmt.Errorf("%s:%d: %s", name, line, problem)
	}
	start := int64(0)
	for line := range bytes.Lines(text) {
		if !utf8.Valid(line) {
			return v, at(start, "the text is not UTF-8; save the file as UTF-8")
		}
		start += int64(len(line))
	}
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	err := dec.Decode(&v)
	if err == nil {
		if rest := bytes.TrimSpace(text[dec.InputOffset():]); len(rest) > 0 {
			return v, at(int64(bytes.LastIndex(text, rest)), "more text follows the JSON document; remove it")
		}
		return v, nil
	}
	if e, ok := errors.AsType[*json.SyntaxError](err); ok {
		return v, at(e.Offset-1, e.Error()+"; JSON takes double quotes, no comments and no trailing commas")
	}
	if e, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		field := "the document"
		if e.Field != "" {
			field = fmt.Sprintf("%q", e.Field)
		}
		return v, at(e.Offset-1, fmt.Sprintf("%s must be %s, not %s", field, kindName(e.Type), e.Value))
	}
	if field, ok := strings.CutPrefix(err.Error(), "json: unknown field "); ok {
		return v, at(int64(bytes.Index(text, []byte(field))), "unknown field "+field+"; correct its spelling or remove it")
	}
	if errors.Is(err, io.EOF) {
		return v, fmt.Errorf("%s: the file is empty; it should hold a JSON document", name)
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return v, at(int64(len(text))-1, "the document stops short; close its brackets, or copy the file again")
	}
	return v, fmt.Errorf("%s: %w", name, err)
}

func kindName(t reflect.Type) string {
	switch t.Kind() {
	case reflect.String:
		return "a string"
	case reflect.Bool:
		return "true or false"
	case reflect.Slice, reflect.Array:
		return "a list"
	case reflect.Struct, reflect.Map:
		return "an object"
	case reflect.Float32, reflect.Float64:
		return "a number"
	default:
		return "a whole number"
	}
}
