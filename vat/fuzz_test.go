package vat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func FuzzCheckPath(f *testing.F) {
	for _, path := range []string{"a/b", "", "/a", "a//b", "a/../..", ".vatd/pins", ".vatdx", "a\x00", "-\xff\n", strings.Repeat("x", 255), strings.Repeat("x", 256),
		strings.Repeat("x/", 1999) + "xx", strings.Repeat("x/", 2000) + "x"} {
		f.Add(path)
	}
	f.Fuzz(func(t *testing.T, path string) {
		sound := filepath.IsLocal(path) && filepath.Clean(path) == path && path != "." && len(path) <= 4000 &&
			!strings.Contains(path, "\x00") && !strings.HasPrefix(path+"/", ".vatd/")
		for name := range strings.SplitSeq(path, "/") {
			sound = sound && len(name) <= 255
		}
		if err := CheckPath(path); (err == nil) != sound || sound && Join(Split(path)) != path {
			t.Errorf("%q gave %v", path, err)
		}
	})
}

// fuzzVat returns a vat, and a function that overwrites one of its own files.
func fuzzVat(f *testing.F) (*Vat, func(t *testing.T, name string, text []byte)) {
	dir := f.TempDir()
	if _, err := Mark(dir, "a"); err != nil {
		f.Fatal(err)
	}
	v, err := Open(dir, "a")
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(v.Close)
	return v, func(t *testing.T, name string, text []byte) {
		if err := os.WriteFile(filepath.Join(dir, ownDir, name), text, 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func FuzzMarker(f *testing.F) {
	v, write := fuzzVat(f)
	for _, text := range []string{`{"format": 1, "name": "a", "id": "x"}`, `{"format": 1, "name": "a"}`, `{"format": 2}`, `null`, ``, "\x00\x00"} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		write(t, markerFile, text)
		if id, err := v.readMarker("a"); (err == nil) == (id == "") {
			t.Errorf("%q gave %q, %v", text, id, err)
		}
		if marked, _ := Mark(v.path, "a"); marked {
			t.Errorf("%q was overwritten", text)
		}
	})
}

func FuzzPins(f *testing.F) {
	v, write := fuzzVat(f)
	f.Add([]byte(`{"format": 1, "pins": [{"path": "a%FF", "inode": 1, "hold": {"since": "2020-01-01T00:00:00Z"}}]}`), "a/%2F\xff\n *")
	f.Add([]byte(`{"format": 1, "pins": [{"path": "%"}]}`), "*")
	f.Add([]byte(``), "a:b")
	f.Fuzz(func(t *testing.T, text []byte, path string) {
		write(t, pinsFile, text)
		if _, err := v.Pins(); err == nil && !strings.Contains(string(text), "{") {
			t.Errorf("%q was read as having no holds", text)
		}
		if err := v.SetPins([]Pin{{Path: path, Class: "c"}}); err != nil {
			t.Fatal(err)
		}
		if pins, err := v.Pins(); err != nil || len(pins) != 1 || pins[0].Path != path {
			t.Errorf("%q came back as %+v, %v", path, pins, err)
		}
	})
}
