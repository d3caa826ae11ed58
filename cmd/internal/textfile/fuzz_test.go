package textfile

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"
	"regexp"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func FuzzDecode(f *testing.F) {
	for _, text := range []string{"a,b\r\n", "größe 😀", "\x1f\x8b\x08", "\xff\xfe\x00", "PK\x03\x04", "\x00", ""} {
		f.Add([]byte(text))
	}
	read := func(raw []byte) ([]byte, error) {
		r, err := decode(bytes.NewReader(raw))
		if err != nil {
			return nil, err
		}
		return io.ReadAll(io.LimitReader(r, 1<<22))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		_, _ = read(text) // anything may be refused, but nothing may crash
		if !utf8.Valid(text) || bytes.HasPrefix(text, []byte{0}) {
			return
		}
		for _, enc := range []encoding.Encoding{unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
			utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM)} {
			saved, err := enc.NewEncoder().Bytes(text)
			var zipped bytes.Buffer
			z, _ := gzip.NewWriterLevel(&zipped, gzip.HuffmanOnly)
			if _, zipErr := z.Write(saved); err != nil || zipErr != nil || z.Close() != nil {
				t.Fatal(err, zipErr)
			}
			for _, raw := range [][]byte{saved, zipped.Bytes()} {
				if got, err := read(raw); err != nil || !bytes.Equal(got, text) {
					t.Errorf("%q saved as %v came back as %q, %v", text, enc, got, err)
				}
			}
		}
	})
}

func FuzzParseJSON(f *testing.F) {
	for _, text := range []string{`{"name": "a", "rates": [1, 2]}`, "{\n\"other\": 1}", `{"rates": "x"}`, `{} x`, `{"name": `, "\xff", ``, `[1,]`} {
		f.Add([]byte(text))
	}
	type document struct {
		Name  string    `json:"name"`
		Rates []float64 `json:"rates"`
	}
	placed := regexp.MustCompile(`^f\.json(:[1-9]\d*: |: the file is empty)`)
	f.Fuzz(func(t *testing.T, text []byte) {
		if _, err := ParseJSON[document]("f.json", text); err == nil && !json.Valid(bytes.TrimSpace(text)) || err != nil && !placed.MatchString(err.Error()) {
			t.Errorf("%q gave %v", text, err)
		}
	})
}
