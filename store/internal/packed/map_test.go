package packed

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"
)

func TestAgreesWithAMap(t *testing.T) {
	db, err := bolt.Open(filepath.Join(t.TempDir(), "db"), 0o600, &bolt.Options{NoSync: true})
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	rng := rand.New(rand.NewPCG(1, 2))
	model := map[string]string{}
	for round := range 200 {
		var names []string
		start, span := rng.IntN(3000), 1+rng.IntN(3000)
		for range 1 + rng.IntN(1<<rng.IntN(13)) {
			names = append(names, fmt.Sprintf("dir/%05d", start+rng.IntN(span)))
		}
		slices.Sort(names)
		names = slices.Compact(names)
		var keys [][]byte
		for _, name := range names {
			keys = append(keys, []byte(name))
		}
		deleting := []float64{0, 0.5, 1}[rng.IntN(3)]
		err := db.Update(func(tx *bolt.Tx) error {
			b, err := tx.CreateBucketIfNotExists([]byte("b"))
			if err != nil {
				return err
			}
			_, err = Update(b, keys, func(i int, old []byte) []byte {
				if string(old) != model[names[i]] {
					t.Fatalf("round %d: %s was %q, want %q", round, names[i], old, model[names[i]])
				}
				if rng.Float64() < deleting {
					delete(model, names[i])
					return nil
				}
				model[names[i]] = fmt.Sprint("value", rng.IntN(2))
				return []byte(model[names[i]])
			})
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
		from := fmt.Sprintf("dir/%05d", rng.IntN(2)*rng.IntN(6000))
		want := maps.Clone(model)
		maps.DeleteFunc(want, func(k, _ string) bool { return k < from })
		got := map[string]string{}
		err = db.View(func(tx *bolt.Tx) error {
			c, last := NewCursor(tx.Bucket([]byte("b"))), ""
			for ok := c.Seek([]byte(from)); ok; ok = c.Next() {
				if string(c.Key()) <= last {
					t.Fatalf("round %d: %s follows %s", round, c.Key(), last)
				}
				last = string(c.Key())
				got[last] = string(c.Value())
			}
			return c.Err()
		})
		if err != nil || !maps.Equal(got, want) {
			t.Fatalf("round %d: read %d entries, want %d; error %v", round, len(got), len(want), err)
		}
	}
}

func FuzzBlock(f *testing.F) {
	f.Add([]byte("\x00\x01\x01ab\x01\x01\x00c"))
	f.Fuzz(func(t *testing.T, body []byte) {
		var r reader
		r.load(Seal(slices.Clone(body)))
		for r.next() {
			if len(r.key) > len(body) || len(r.value) > len(body) {
				t.Fatal("an entry is longer than its block")
			}
		}
	})
}
