package pins

import (
	"slices"
	"time"

	"github.com/vatd-project/vatd/vat"
)

// A record is a pin in memory. It is in one of four states:
//
//   - ahead: it has no inode, and waits for a directory to be made at its path
//   - attached: its file is at its path
//   - inherited: attached, to a file that took the name of those in replaced
//   - dormant: its file is not to be found, and it covers nothing
type record struct {
	vat.Pin  // without Missing, which the fields below stand for
	dormant  bool
	replaced []vat.FileID
	missed   time.Time // when it lost sight of a file, by the monotonic clock; zero once that search is over
	lost     time.Time // since when its file is known to be nowhere
}

func recordOf(pin vat.Pin) *record {
	r := &record{Pin: pin}
	if m := pin.Missing; m != nil {
		r.Missing, r.dormant, r.replaced, r.lost = nil, m.Dormant, m.Replaced, m.Since
	}
	if r.astray() && r.lost.IsZero() {
		r.missed = time.Now()
	}
	return r
}

func (r *record) stored() vat.Pin {
	pin := r.Pin
	if r.astray() {
		pin.Missing = &vat.Missing{Dormant: r.dormant, Replaced: r.replaced, Since: r.lost}
	}
	if r.dormant && r.sought() { // the search has to go on after a restart
		pin.Missing.Since = time.Time{}
	}
	return pin
}

func (r *record) ahead() bool { return r.Inode == 0 }

// astray reports whether the file that was pinned is not to be found.
func (r *record) astray() bool { return r.dormant || len(r.replaced) > 0 }

// sought reports whether the search for that file still goes on.
func (r *record) sought() bool { return r.astray() && !r.missed.IsZero() }

func (r *record) id() vat.FileID {
	return vat.FileID{Inode: r.Inode, Born: r.Born, Modified: r.Modified}
}

// line lists the files that have had the pin, from the original to the latest.
func (r *record) line() []vat.FileID { return append(slices.Clone(r.replaced), r.id()) }

func (r *record) is(info vat.Info) bool {
	return !r.ahead() && r.Inode == info.Inode && r.Born == info.Born && r.Dir == info.Dir
}

func (r *record) sameFile(other *record) bool { return r.Inode == other.Inode && r.Born == other.Born }

// tie makes r the pin of the file that info describes, at path.
func (r *record) tie(path string, info vat.Info) {
	id := idOf(info)
	r.Path, r.Dir, r.Inode, r.Born, r.Modified, r.dormant = path, info.Dir, id.Inode, id.Born, id.Modified, false
}

func idOf(info vat.Info) vat.FileID {
	if info.Born != 0 {
		return vat.FileID{Inode: info.Inode, Born: info.Born}
	}
	return vat.FileID{Inode: info.Inode, Modified: info.Modified}
}

// A table holds records, and finds them. To change one, remove it and add it again.
type table struct {
	records   map[*record]bool
	byPath    map[string]*record // all but the dormant
	dormantAt map[string][]*record
	byInode   map[uint64][]*record // by each inode of the line
	strays    map[*record]bool
	dirs      map[*record]bool
	damaged   map[*record]bool

	classes map[string]string // see Classes; nil once it is out of date

	due           time.Time // Expire has nothing to do before; zero if it never has
	unsaved       bool
	sharedChanged bool // DirHolds has news
}

func newTable() table {
	return table{records: map[*record]bool{}, byPath: map[string]*record{}, dormantAt: map[string][]*record{},
		byInode: map[uint64][]*record{}, strays: map[*record]bool{}, dirs: map[*record]bool{}, damaged: map[*record]bool{}, sharedChanged: true}
}

// add puts a record in, unless it says nothing. It takes the place of any that is in force at its path.
func (t *table) add(r *record) {
	if r.Hold == nil && r.Class == "" {
		return
	}
	if r.dormant {
		t.dormantAt[r.Path] = append(t.dormantAt[r.Path], r)
	} else {
		t.remove(t.byPath[r.Path])
		t.byPath[r.Path] = r
	}
	for _, id := range r.line() {
		if id.Inode != 0 && !slices.Contains(t.byInode[id.Inode], r) {
			t.byInode[id.Inode] = append(t.byInode[id.Inode], r)
		}
	}
	if r.astray() {
		t.strays[r] = true
	}
	if r.Hold != nil && !r.Damaged.IsZero() {
		t.damaged[r] = true
	}
	if r.Dir {
		t.dirs[r], t.sharedChanged = true, true
	}
	if r.Hold != nil && !r.Hold.Until.IsZero() {
		t.dueAt(r.Hold.Until)
	}
	if !r.lost.IsZero() {
		t.dueAt(r.lost.Add(Remembered))
	}
	t.records[r], t.unsaved, t.classes = true, true, nil
}

// remove takes a record out, if it is in.
func (t *table) remove(r *record) {
	if !t.records[r] {
		return
	}
	if r.dormant {
		unlist(t.dormantAt, r.Path, r)
	} else {
		delete(t.byPath, r.Path)
	}
	for _, id := range r.line() {
		unlist(t.byInode, id.Inode, r)
	}
	delete(t.records, r)
	delete(t.strays, r)
	delete(t.dirs, r)
	delete(t.damaged, r)
	t.classes = nil
	t.unsaved, t.sharedChanged = true, t.sharedChanged || r.Dir
}

// Classes returns the paths that have been given a class. The map never changes, so other goroutines may read it.
func (t *table) Classes() map[string]string {
	if t.classes == nil {
		t.classes = map[string]string{}
		for path, r := range t.byPath {
			if r.Class != "" {
				t.classes[path] = r.Class
			}
		}
	}
	return t.classes
}

func unlist[K comparable](lists map[K][]*record, key K, r *record) {
	lists[key] = slices.DeleteFunc(lists[key], func(other *record) bool { return other == r })
	if len(lists[key]) == 0 {
		delete(lists, key)
	}
}

func (t *table) dueAt(when time.Time) {
	if t.due.IsZero() || when.Before(t.due) {
		t.due = when
	}
}
