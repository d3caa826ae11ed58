package store

import (
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// The decoders get bytes with a good checksum, or they would never be reached.

func FuzzEntry(f *testing.F) {
	f.Add(entry{1, 2, math.MinInt64, math.MaxInt64, 5, 4096, math.MaxUint64, 1, 7, 0, 11}.append(nil))
	f.Add([]byte{0x80})
	f.Fuzz(func(t *testing.T, value []byte) {
		if e, err := decodeEntry(value); err == nil {
			if again, err := decodeEntry(e.append(nil)); err != nil || again != e {
				t.Errorf("%+v came back as %+v, %v", e, again, err)
			}
		} else if !errors.Is(err, packed.ErrDamaged) {
			t.Error(err)
		}
	})
}

func FuzzGroup(f *testing.F) {
	seed, _ := packed.Unseal((&Group{Label: Label{Class: "logs", Held: true}, Spans: []Span{{-5, 7, 1, 4096}, {8, 8, 2, 0}}}).encode())
	f.Add(seed)
	f.Add(appendInts(nil, math.MaxInt64))
	f.Fuzz(func(t *testing.T, value []byte) {
		if g, err := decodeGroup(packed.Seal(value[:len(value):len(value)])); err == nil {
			if again, err := decodeGroup(g.encode()); err != nil || !reflect.DeepEqual(again, g) {
				t.Errorf("%+v came back as %+v, %v", g, again, err)
			}
		} else if !errors.Is(err, packed.ErrDamaged) {
			t.Error(err)
		}
	})
}

func FuzzDecisions(f *testing.F) {
	seed, _ := packed.Unseal(encodeDecisions([]Decision{{Time: 9, Action: "deleted", Path: "a\xff", Value: 3.5}, {Action: "deleted", Vat: "v", Value: math.NaN()}}))
	f.Add(seed)
	f.Add(appendInts(nil, 0, 0, 0, 0, -1))
	f.Fuzz(func(t *testing.T, value []byte) {
		decisions, err := decodeDecisions(packed.Seal(value[:len(value):len(value)]))
		if err != nil {
			return
		}
		again, err := decodeDecisions(encodeDecisions(decisions))
		if err != nil || len(again) != len(decisions) {
			t.Fatalf("%+v came back as %+v, %v", decisions, again, err)
		}
		for i, d := range decisions {
			sameValue := math.Float64bits(d.Value) == math.Float64bits(again[i].Value)
			if d.Value, again[i].Value = 0, 0; !sameValue || d != again[i] {
				t.Errorf("%+v came back as %+v", d, again[i])
			}
		}
	})
}

func FuzzPathKey(f *testing.F) {
	f.Add("a/b\xff/\x01")
	f.Add("top")
	f.Fuzz(func(t *testing.T, path string) {
		if got := pathOfKey(appendPathKey(nil, path)); got != path && !strings.Contains(path, "\x00") && !strings.HasPrefix(path, "/") {
			t.Errorf("%q came back as %q", path, got)
		}
	})
}
