package sizes

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// Vat a has the files dated 1, 3, 5 and 7, and b those in between. The cap is three files, and the floor two.
func TestAVatInTroubleMakesNoOtherDeleteMore(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	cfg, err := config.Parse("vatd.toml", []byte("[[vat]]\nname = \"a\"\npath = \"/a\"\n[[class]]\nname = \"c\"\n"+
		"curve = { points = [[\"0s\", 1], [\"1h\", 0]] }\nmin_size = \"2KiB\"\nmax_size = \"3KiB\"\n"))
	must(err)
	s, err := store.Open(t.TempDir())
	must(err)
	defer s.Close()
	file := func(date int64) store.File {
		return store.File{Path: fmt.Sprint("c/", date), Label: store.Label{Class: "c"}, Written: date, Bytes: 1024, Inode: uint64(date), Links: 1}
	}
	yes, no, never := func() bool { return true }, func() bool { return false }, func(string) bool { return false }
	member := func(name string, first int64) Member {
		ix, err := s.Index(name)
		must(err)
		for date := first; date <= 8; date += 2 {
			must(ix.Apply(store.Update{Changes: []store.Change{{File: file(date)}}}))
		}
		return Member{Vat: name, Index: ix, Sizes: rules.SizesOf(cfg), Verified: true, Accepted: true, Deletes: yes, Hung: no, Stays: never}
	}
	a, sound := member("a", 1), member("b", 2)
	for _, c := range []struct {
		name    string
		trouble func(*Member)
		doomed  int
		inFloor bool // the file dated 5
	}{
		{"sound", func(*Member) {}, 3, false},
		{"hung", func(b *Member) { b.Hung = yes }, 1, true},
		{"scanning", func(b *Member) { b.Verified = false }, 1, true},
		{"under other rules", func(b *Member) { b.Labels = "old" }, 1, true},
		{"read-only", func(b *Member) { b.Deletes = no }, 1, false},
		{"waiting for a yes", func(b *Member) { b.Accepted = false }, 1, false},
	} {
		var census Census
		b := sound
		c.trouble(&b)
		census.Join(&b)
		view := census.View(s, &a, cfg, time.Now())
		doomed := view.PastCaps(CapQuery{Stays: never, Limit: math.MaxInt}).Files
		if inFloor := view.InFloor(file(5)); len(doomed) != c.doomed || inFloor != c.inFloor {
			t.Errorf("beside a vat that is %s, %d files go; within the floor: %t", c.name, len(doomed), inFloor)
		}
	}
}
