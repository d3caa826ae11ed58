package store

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSideListsAgreeWithAMap(t *testing.T) {
	ix, err := open(t, t.TempDir()).Index("v")
	must(t, err)
	rng, model := rand.New(rand.NewPCG(5, 0)), map[string]File{}
	waiting := Label{Class: "a", JustArrived: true}
	const paths = 3000
	path := func(n int) string { return fmt.Sprint("d", n%7, "/", n) }
	for range 20 {
		u, d := Update{Redate: true}, Deletion{}
		for range rng.IntN(paths) {
			f := File{Path: path(rng.IntN(paths)), Label: Label{Class: "a"}, Inode: 1 + rng.Uint64N(500), Size: rng.Int64N(3), Links: 1}
			f.Written = int64(f.Inode % 20)
			if kind := rng.IntN(3); kind > 0 {
				f.Arrived, f.Born, f.Written, f.JustArrived = 1+rng.Int64N(100), rng.Int64N(2), rng.Int64N(20), kind == 2
			}
			gone := rng.IntN(5) == 0
			if model[f.Path] = f; gone {
				delete(model, f.Path)
			}
			u.Changes = append(u.Changes, Change{f, gone})
		}
		for range 100 {
			d.Paths = append(d.Paths, path(rng.IntN(paths)))
			delete(model, d.Paths[len(d.Paths)-1])
		}
		must(t, ix.Apply(u))
		must(t, ix.Delete(d))

		byArrival := func(a, b File) int { return cmp.Or(cmp.Compare(a.Arrived, b.Arrived), cmp.Compare(a.Path, b.Path)) }
		all := slices.SortedFunc(maps.Values(model), byArrival)
		where := func(keep func(File) bool) []File {
			return slices.DeleteFunc(slices.Clone(all), func(f File) bool { return !keep(f) })
		}
		due, err := ix.ArrivedBy(waiting, 40, paths)
		if want := where(func(f File) bool { return f.JustArrived && f.Arrived <= 40 }); err != nil || !slices.Equal(due, want) {
			t.Fatalf("%d files are due, want %d (%v)", len(due), len(want), err)
		}
		inode := 1 + rng.Uint64N(500)
		names, err := ix.NamesOf([]File{{Inode: inode, Written: int64(inode % 20)}})
		if want := where(func(f File) bool { return f.Inode == inode }); err != nil || !slices.Equal(slices.SortedFunc(slices.Values(names[inode]), byArrival), want) {
			t.Fatalf("inode %d has the names %v, want %v (%v)", inode, names[inode], want, err)
		}
		asked := make([]string, paths)
		for i := range asked {
			asked[i] = path(rng.IntN(paths))
		}
		slices.Sort(asked[paths/2:]) // as a scan asks
		got, err := ix.GetAll(paths, func(i int) string { return asked[i] })
		if err != nil || !slices.EqualFunc(got, asked, func(f File, path string) bool { return f == model[path] }) {
			t.Fatalf("the files by path are not those of the model (%v)", err)
		}
	}
}
