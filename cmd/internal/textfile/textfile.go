// Package textfile is the one place where users' text files are opened. It
// undoes gzip, byte-order marks and UTF-16, so that parsers see plain UTF-8.
package textfile

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"
	"strings"
	"unicode/utf8"

	"github.com/dustin/go-humanize"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/vatd-project/vatd/daemon/config"
)

// File is an open text file. Reading it yields UTF-8 without a byte-order mark.
type File struct {
	io.Reader
	name string
	raw  *counter
	size int64
}

type counter struct {
	file *os.File
	read int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.file.Read(p)
	c.read += int64(n)
	return n, err
}

// Name is how messages should refer to the file at path.
func Name(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}

// Open opens path, or standard input for "-".
func Open(path string) (*File, error) {
	f := &File{name: Name(path), raw: &counter{file: os.Stdin}}
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		f.raw.file = file
	}
	if info, err := f.raw.file.Stat(); err == nil && info.Mode().IsRegular() {
		f.size = info.Size()
	}
	var err error
	if f.Reader, err = decode(f.raw); err != nil {
		_ = f.Close()
		return nil, fmt.Errorf("%s: %w", f.name, err)
	}
	return f, nil
}

// Name is how messages should refer to the file.
func (f *File) Name() string { return f.name }

// Fraction is how much of the file has been read, or 0 if its size is unknown.
// Call it from the goroutine that reads.
func (f *File) Fraction() float64 {
	if f.size == 0 {
		return 0
	}
	return float64(f.raw.read) / float64(f.size)
}

// Close closes the file. Standard input stays open.
func (f *File) Close() error {
	if f.raw.file == os.Stdin {
		return nil
	}
	return f.raw.file.Close()
}

const gzipMagic = "\x1f\x8b"

func decode(raw io.Reader) (io.Reader, error) {
	r := bufio.NewReader(raw)
	head, _ := r.Peek(4) // a read error comes back on the first Read
	if bytes.HasPrefix(head, []byte(gzipMagic)) {
		z, err := gzip.NewReader(r)
		if err != nil {
			return nil, fmt.Errorf("read gzip header: %w", err)
		}
		r = bufio.NewReader(z)
		head, _ = r.Peek(4)
	}
	has := func(prefix string) bool { return bytes.HasPrefix(head, []byte(prefix)) }
	var enc encoding.Encoding
	switch {
	case has("\xef\xbb\xbf"):
		_, err := r.Discard(3)
		return r, err
	case has("PK\x03\x04"), has("\xd0\xcf\x11\xe0"):
		return nil, fmt.Errorf("this is a workbook or an archive, not text; save it as CSV, or unpack it")
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		enc = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\xff\xfe"), len(head) == 4 && head[0] != 0 && head[1] == 0 && head[3] == 0:
		enc = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case has("\xfe\xff"), len(head) == 4 && head[0] == 0 && head[1] != 0 && head[2] == 0:
		enc = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	default:
		return r, nil
	}
	return enc.NewDecoder().Reader(r), nil
}

// Read returns the whole text of path with every line ending in "\n". It
// refuses a text of more than limit bytes without reading the rest.
func Read(path string, limit int64) ([]byte, error) {
	f, err := Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.ReadAll(limit)
}

// ReadAll is Read for a file that is open.
func (f *File) ReadAll(limit int64) ([]byte, error) {
	buf := bytes.NewBuffer(make([]byte, 0, min(f.expectedLength(), limit)+bytes.MinRead))
	if _, err := buf.ReadFrom(io.LimitReader(f, limit+1)); err != nil {
		return nil, fmt.Errorf("%s: %w", f.name, err)
	}
	text := buf.Bytes()
	if int64(len(text)) > limit {
		return nil, fmt.Errorf("%s: larger than the limit of %s; check that it is the right file", f.name, humanize.IBytes(uint64(limit)))
	}
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	}
	return text, nil
}

// expectedLength is a guess at the length of the text. It spares a large file
// from being copied each time that its buffer grows.
func (f *File) expectedLength() int64 {
	// A gzip file ends in the length of its text. One that was cut off ends in anything.
	const likeliestRatio = 32
	var start [len(gzipMagic)]byte
	var end [4]byte
	_, noStart := f.raw.file.ReadAt(start[:], 0)
	_, noEnd := f.raw.file.ReadAt(end[:], f.size-int64(len(end)))
	if noStart != nil || noEnd != nil || string(start[:]) != gzipMagic {
		return f.size
	}
	return min(int64(binary.LittleEndian.Uint32(end[:])), likeliestRatio*f.size)
}

// DefaultConfig is where both programs look for the daemon's configuration.
const DefaultConfig = "/etc/vatd/vatd.toml"

// maxConfigSize keeps the wrong file from being read whole.
const maxConfigSize = 8 << 20

// ReadConfig reads the daemon's configuration. If there is none, the error ends in hint.
func ReadConfig(path, hint string) (*config.Config, error) {
	text, err := Read(path, maxConfigSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s does not exist; name the configuration with --config%s", path, hint)
	} else if err != nil {
		return nil, err
	}
	return config.Parse(path, text)
}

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
