package store

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	bolt "go.etcd.io/bbolt"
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
	for round := range 40 {
		u, d := Update{Now: now, Redate: true}, Deletion{Now: now}
		oldest, err := ix.Oldest(labels[round%4], nil, []int{3, 100, 1500}[rng.IntN(3)])
		must(t, err)
		for i, f := range oldest {
			if i%11 == 0 { // it is spared
				continue
			}
			delete(model, f.Path)
			if d.Paths = append(d.Paths, f.Path, "not there"); i%13 == 0 { // it comes back just as it was
				model[f.Path], u.Changes = f, append(u.Changes, Change{File: f})
			}
		}
		for range 1 + round%2 { // the second time, they are not there
			must(t, ix.Delete(d))
		}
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
		if round%5 == 4 {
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
	names, err := ix.Names("d", "", math.MaxInt)
	listed := len(names)
	names = slices.DeleteFunc(names, func(name string) bool { _, found, _ := ix.Get("d/" + name); return !found })
	if slices.Sort(inD); err != nil || !slices.Equal(names, inD) || listed > len(inD)*4/3+1 {
		t.Errorf("d has %d names, of which %d are files, want %d (%v)", listed, len(names), len(inD), err)
	}
	files, err := ix.List("", math.MaxInt, func(File) bool { return true })
	if err != nil || len(files) != len(model) || slices.ContainsFunc(files, func(f File) bool { return model[f.Path] != f }) {
		t.Errorf("%d files are listed, want %d (%v)", len(files), len(model), err)
	}
	cutoff := all[len(all)/3].Written
	var early []File
	for next, more := "", true; more; more = next != "" {
		var page []File
		page, next, err = ix.Before(map[Label]int64{labels[1]: cutoff}, next, 999)
		must(t, err)
		early = append(early, page...)
	}
	if want := slices.DeleteFunc(files, func(f File) bool { return f.Label != labels[1] || f.Written > cutoff }); !slices.Equal(early, want) {
		t.Errorf("%d files are before the cutoff, want %d", len(early), len(want))
	}
	if dirs, err := ix.Dirs("d"); err != nil || !slices.Equal(dirs, []string{"d/e"}) {
		t.Errorf("below d are %q (%v)", dirs, err)
	}
	if f, found, err := ix.Get(all[0].Path); err != nil || !found || f != all[0] {
		t.Errorf("got %+v, want %+v (%v)", f, all[0], err)
	}
}

func TestScatteredDeletionsWriteFewPages(t *testing.T) {
	s := open(t, t.TempDir())
	ix, err := s.Index("v")
	must(t, err)
	var u Update
	var oldest []string
	for i := range 40_000 { // the oldest are far apart, and each has a directory to itself
		f := File{Path: fmt.Sprintf("%03d/%06d-some-long-name", i/400, i), Written: int64(1000 + i)}
		if i%400 == 0 {
			f.Path, f.Written = fmt.Sprintf("%03d/old/x", i/400), int64(1+i/400)
			oldest = append(oldest, f.Path)
		}
		u.Changes = append(u.Changes, Change{File: f})
	}
	must(t, ix.Apply(u))
	before, err := os.ReadFile(s.path)
	must(t, err)
	must(t, ix.Delete(Deletion{Paths: oldest}))
	after, err := os.ReadFile(s.path)
	must(t, err)
	written, pageSize := 0, os.Getpagesize()
	for at := 0; at < len(before); at += pageSize {
		if !slices.Equal(before[at:][:pageSize], after[at:][:pageSize]) {
			written++
		}
	}
	if holds, err := ix.Holds("007/old"); err != nil || holds || written > 25 || ix.Totals().Files() != 39_900 {
		t.Errorf("%d pages were written, and %d files are left; 007/old holds one: %v (%v)", written, ix.Totals().Files(), holds, err)
	}
}

func TestRescansAddNoRuns(t *testing.T) {
	ix, err := open(t, t.TempDir()).Index("v")
	must(t, err)
	var u Update
	for round := range 10 {
		for len(u.Changes) < ownRun+10*round {
			u.Changes = append(u.Changes, Change{File: File{Path: fmt.Sprint(len(u.Changes)), Written: int64(len(u.Changes))}})
		}
		must(t, ix.Apply(u))
	}
	must(t, ix.view(func(b *bolt.Bucket) error {
		runs, err := openRuns(b.Bucket(orderBucket), 0, math.MinInt64, "")
		if len(runs) != 2 {
			t.Errorf("there are %d runs, want the first scan's and the common one", len(runs))
		}
		return err
	}))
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

func TestOnlyASparseDeletionLeavesGhosts(t *testing.T) {
	const files = 2000
	for name, c := range map[string]struct {
		goes   func(i int) bool
		ghosts int
	}{
		"sparse":                {func(i int) bool { return i%500 == 250 }, 4},
		"dense, with one stray": {func(i int) bool { return i < files/2 || i == files-200 }, 0},
	} {
		ix, err := open(t, t.TempDir()).Index("v")
		must(t, err)
		u, d := Update{Now: files}, Deletion{Now: files}
		for i := range files {
			f := File{Path: fmt.Sprintf("d/%04d", i), Written: int64(i), Inode: uint64(i), Links: 1}
			if u.Changes = append(u.Changes, Change{File: f}); c.goes(i) {
				d.Paths = append(d.Paths, f.Path)
			}
		}
		must(t, ix.Apply(u))
		must(t, ix.Delete(d))
		names, err := ix.Names("d", "", files)
		must(t, err)
		left := int(ix.Totals().Files())
		if left != files-len(d.Paths) || len(names)-left != c.ghosts {
			t.Errorf("%s: %d files are left, and %d ghosts", name, left, len(names)-left)
		}
	}
}
