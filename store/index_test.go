package store

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open opens a store that is checked and closed when the test ends.
func open(t testing.TB, dir string) *Store {
	t.Helper()
	s, err := Open(dir)
	must(t, err)
	t.Cleanup(func() {
		if findings, err := s.Check(); err != nil || len(findings) > 0 {
			t.Errorf("the checker found %q (%v)", findings, err)
		}
		must(t, s.Close())
	})
	return s
}

func TestIndexAgreesWithAMap(t *testing.T) {
	s := open(t, t.TempDir())
	ix, err := s.Index("v")
	must(t, err)
	rng, model := rand.New(rand.NewPCG(3, 0)), map[string]File{}
	labels := []Label{{}, {Class: "a"}, {Class: "a", Held: true}, {Class: "b"}}
	now := time.Now().UnixNano()
	for round := range 30 {
		u := Update{Now: now, Redate: true}
		for range []int{1, 50, 2000, 3 * ownRun / 2}[rng.IntN(4)] {
			n := rng.IntN(40_000)
			f := File{Path: []string{"", "d/", "d/e/", "d-/", "\xff\n/"}[n%5] + fmt.Sprint(n), Label: labels[rng.IntN(4)],
				Written: now - rng.Int64N(1<<rng.IntN(56))&^1023, Size: rng.Int64N(1e6), Inode: uint64(n), Links: 1}
			f.Modified, f.Bytes = f.Written, f.Size&^4095
			if n%50 == 0 {
				f.Inode, f.Links, f.Bytes = uint64(n%1000), 9, 8192
			}
			gone := rng.IntN(3) == 0
			if model[f.Path] = f; gone {
				delete(model, f.Path)
			}
			u.Changes = append(u.Changes, Change{f, gone})
		}
		must(t, ix.Apply(u))
		if round%10 == 9 {
			ix, err = s.Index("v") // from the file, this time
			must(t, err)
			compareIndex(t, ix, model, labels)
		}
	}
}

func compareIndex(t *testing.T, ix *Index, model map[string]File, labels []Label) {
	all := slices.SortedFunc(maps.Values(model), func(a, b File) int { return cmp.Or(cmp.Compare(a.Written, b.Written), cmp.Compare(a.Path, b.Path)) })
	for _, label := range labels {
		var got []File
		for after := (*File)(nil); ; after = &got[len(got)-1] {
			page, err := ix.Oldest(label, after, 700)
			if must(t, err); len(page) == 0 {
				break
			}
			got = append(got, page...)
		}
		if want := slices.DeleteFunc(slices.Clone(all), func(f File) bool { return f.Label != label }); !slices.Equal(got, want) {
			t.Fatalf("label %v has %d files by age, want %d in the same order", label, len(got), len(want))
		}
	}
	inodes, bytes, inD := map[uint64]bool{}, int64(0), []string{}
	for _, f := range all {
		if f.Links == 1 || !inodes[f.Inode] {
			bytes += f.Bytes
		}
		inodes[f.Inode] = inodes[f.Inode] || f.Links > 1
		if name, ok := strings.CutPrefix(f.Path, "d/"); ok && !strings.Contains(name, "/") {
			inD = append(inD, name)
		}
	}
	if totals := ix.Totals(); totals.Bytes() != bytes || totals.Files() != int64(len(all)) || len(totals.Groups[0].Spans) > 1500 {
		t.Errorf("the totals are %d bytes in %d files, want %d in %d", totals.Bytes(), totals.Files(), bytes, len(all))
	}
	names, err := ix.Names("d", "", len(all))
	if slices.Sort(inD); err != nil || !slices.Equal(names, inD) {
		t.Errorf("d has %d names, want %d (%v)", len(names), len(inD), err)
	}
	if dirs, err := ix.Dirs("d"); err != nil || !slices.Equal(dirs, []string{"d/e"}) {
		t.Errorf("below d are %q (%v)", dirs, err)
	}
	if f, found, err := ix.Get(all[0].Path); err != nil || !found || f != all[0] {
		t.Errorf("got %+v, want %+v (%v)", f, all[0], err)
	}
}

func TestLogAndTablesAreBounded(t *testing.T) {
	s := open(t, t.TempDir())
	table := NewTable[int](s, "numbers")
	for batch := range 20 {
		decisions := make([]Decision, 300)
		for i := range decisions {
			decisions[i] = Decision{Time: int64(300*batch + i), Action: "deleted", Class: fmt.Sprint(i / 7), Path: fmt.Sprint("p", 300*batch+i), Value: float64(i) / 3}
		}
		must(t, s.Log(decisions, 1000))
		must(t, table.Append(batch, 3))
	}
	kept, err := s.Decisions("", 1e6, func(Decision) bool { return true })
	if want := (Decision{Time: 5999, Action: "deleted", Class: "42", Path: "p5999", Value: 299.0 / 3}); err != nil || len(kept) < 1000 || len(kept) > 1000+logBatch || kept[0] != want {
		t.Errorf("the log keeps %d decisions, the last %+v (%v)", len(kept), kept[0], err)
	}
	var numbers []int
	must(t, table.Backward(func(n int) bool { numbers = append(numbers, n); return true }))
	if !slices.Equal(numbers, []int{19, 18, 17}) {
		t.Errorf("the table keeps %v", numbers)
	}
}
