package store

import (
	"slices"
	"sort"
	"time"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// Totals are an index's running counts. They are never changed once handed out.
type Totals struct {
	// Groups has an element for each label that a file has ever had.
	Groups []Group
	// Repeated is the bytes that Groups counts more than once, through hard links.
	Repeated int64
}

// Bytes is what the files take up, each inode counted once.
func (t *Totals) Bytes() int64 {
	sum := -t.Repeated
	for _, g := range t.Groups {
		sum += g.Bytes
	}
	return sum
}

// Files counts the names.
func (t *Totals) Files() (sum int64) {
	for _, g := range t.Groups {
		sum += g.Files
	}
	return sum
}

// A Group counts the files with one label.
type Group struct {
	Label
	Files, Bytes int64
	// Spans count the same files by time, oldest first. Their number grows with
	// the logarithm of the oldest file's age, and not with the number of files.
	Spans []Span
	// newestGhost is the time of the newest ghost that it has had; see ghostShare.
	newestGhost int64
}

// A Span counts the files written from Oldest to Newest, in Unix nanoseconds.
type Span struct {
	Oldest, Newest int64
	Files, Bytes   int64
}

// narrow reports whether a span is short enough for its age: at most a
// thirty-second of it, which bounds the error in any value read from it.
func narrow(oldest, newest, now int64) bool {
	return newest-oldest <= max((now-newest)/32, int64(20*time.Millisecond))
}

func (g *Group) find(written int64) int {
	return sort.Search(len(g.Spans), func(i int) bool { return g.Spans[i].Newest >= written })
}

func (g *Group) add(written, bytes, now int64) {
	i := g.find(written)
	switch {
	case i < len(g.Spans) && g.Spans[i].Oldest <= written:
	case i > 0 && narrow(g.Spans[i-1].Oldest, written, now):
		i--
		g.Spans[i].Newest = written
	case i < len(g.Spans) && narrow(written, g.Spans[i].Newest, now):
		g.Spans[i].Oldest = written
	default:
		g.Spans = slices.Insert(g.Spans, i, Span{Oldest: written, Newest: written})
	}
	g.count(i, 1, bytes)
}

func (g *Group) remove(written, bytes int64) error {
	i := g.find(written)
	if i == len(g.Spans) || g.Spans[i].Oldest > written || g.Spans[i].Files == 0 {
		return damaged("a file of class %q is missing from its totals", g.Class)
	}
	g.count(i, -1, -bytes)
	return nil
}

func (g *Group) count(span int, files, bytes int64) {
	g.Files += files
	g.Bytes += bytes
	g.Spans[span].Files += files
	g.Spans[span].Bytes += bytes
}

// compact drops empty spans, and joins neighbours that have aged enough.
func (g *Group) compact(now int64) {
	kept := g.Spans[:0]
	for _, s := range g.Spans {
		if n := len(kept); s.Files > 0 && n > 0 && narrow(kept[n-1].Oldest, s.Newest, now) {
			kept[n-1] = Span{kept[n-1].Oldest, s.Newest, kept[n-1].Files + s.Files, kept[n-1].Bytes + s.Bytes}
		} else if s.Files > 0 {
			kept = append(kept, s)
		}
	}
	g.Spans = kept
}

// The flags of a stored label.
const (
	heldFlag = 1 << iota
	justArrivedFlag
	mixedFlag
)

func (g *Group) encode() []byte {
	b, last := appendInts(appendString(nil, g.Class), flag(g.Held)*heldFlag|flag(g.JustArrived)*justArrivedFlag|flag(g.Mixed)*mixedFlag, g.newestGhost), int64(0)
	for _, s := range g.Spans {
		b, last = appendInts(b, s.Oldest-last, s.Newest-s.Oldest, s.Files, s.Bytes), s.Newest
	}
	return packed.Seal(b)
}

func decodeGroup(value []byte) (Group, error) {
	d := unseal(value)
	class, flags := d.string(), d.int()
	g := Group{Label: Label{Class: class, Held: flags&heldFlag != 0, JustArrived: flags&justArrivedFlag != 0, Mixed: flags&mixedFlag != 0}, newestGhost: d.int()}
	for last := int64(0); d.more(); {
		s := Span{Oldest: last + d.int()}
		s.Newest = s.Oldest + d.int()
		g.Spans, last = append(g.Spans, s), s.Newest
		g.count(len(g.Spans)-1, d.int(), d.int())
	}
	return g, d.err
}
