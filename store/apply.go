package store

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// ownRun is the least number of changes that get a run of their own.
const ownRun = 8192

// A Change sets a path's File or, with Gone, removes the path.
type Change struct {
	File
	Gone bool
}

// An Update is a set of changes that an Index takes all at once.
type Update struct {
	Now     int64 // Unix nanoseconds
	Changes []Change
	// Redate takes every file's Written as given. Otherwise a file whose inode
	// and Modified are unchanged keeps the one that it had.
	Redate bool
	// Log is added to the decision log, and settles what Intend wrote.
	Log []Decision
	// LogLimit is the number of decisions that the log keeps.
	LogLimit int
}

// Apply makes an update durable. Of two changes to one path the later wins.
// An update that changes nothing writes nothing.
func (ix *Index) Apply(u Update) error {
	keys, changes := sortChanges(u.Changes)
	var next *Totals
	err := ix.store.transact(ix.generation, true, func(tx *bolt.Tx) error {
		e := newEditor(ix.bucket(tx), ix.Totals(), u)
		changed, err := e.apply(keys, changes)
		if next = e.totals; err != nil {
			return err
		}
		if u.Log != nil {
			if err := e.vat.Delete(intentKey); err != nil {
				return err
			}
			return appendLog(tx, u.Log, u.LogLimit)
		} else if !changed {
			return errUnchanged
		}
		return nil
	})
	if err == nil {
		ix.totals.Store(next)
	}
	return err
}

// sortChanges returns the changes in key order, one for each path.
func sortChanges(all []Change) (keys [][]byte, changes []*Change) {
	type keyed struct {
		key   []byte
		index int
	}
	size := 0
	for i := range all {
		size += len(all[i].Path) + 1
	}
	arena, sorted := make([]byte, 0, size), make([]keyed, len(all))
	for i := range all {
		start := len(arena)
		arena = appendPathKey(arena, all[i].Path)
		sorted[i] = keyed{arena[start:], i}
	}
	slices.SortFunc(sorted, func(a, b keyed) int { return cmp.Or(bytes.Compare(a.key, b.key), b.index-a.index) })
	keys, changes = make([][]byte, 0, len(all)), make([]*Change, 0, len(all))
	for i, k := range sorted {
		if i == 0 || !bytes.Equal(k.key, sorted[i-1].key) {
			keys, changes = append(keys, k.key), append(changes, &all[k.index])
		}
	}
	return keys, changes
}

// editor carries one update through a vat's buckets.
type editor struct {
	vat     *bolt.Bucket
	update  Update
	totals  *Totals // a copy; a group's spans are copied when it is first touched
	groups  map[Label]uint32
	touched map[uint32]bool
	run     uint32
	order   []orderEdit
	scratch []byte
	err     error
}

type orderEdit struct {
	group, run uint32
	written    int64
	path       string
	value      []byte // nil removes the key
}

func newEditor(vat *bolt.Bucket, totals *Totals, u Update) *editor {
	e := &editor{vat: vat, update: u, groups: map[Label]uint32{}, touched: map[uint32]bool{},
		totals: &Totals{Groups: slices.Clone(totals.Groups), Repeated: totals.Repeated}}
	for i, g := range totals.Groups {
		e.groups[g.Label] = uint32(i)
	}
	return e
}

func (e *editor) apply(keys [][]byte, changes []*Change) (changed bool, err error) {
	if len(changes) >= ownRun {
		run, err := e.vat.NextSequence()
		if err != nil {
			return false, err
		}
		e.run = uint32(run)
	}
	repeated := e.totals.Repeated
	changed, err = packed.Update(e.vat.Bucket(filesBucket), keys, func(i int, old []byte) []byte {
		if e.order == nil && (old == nil) != changes[i].Gone {
			e.order = make([]orderEdit, 0, len(changes)-i)
		}
		return e.edit(changes[i], old)
	})
	if err = cmp.Or(err, e.err); err != nil || !changed {
		return false, err
	}
	for id := range e.touched {
		g := &e.totals.Groups[id]
		g.compact(e.update.Now)
		e.fail(e.vat.Bucket(groupsBucket).Put(sequenceKey(uint64(id)), g.encode()))
	}
	if repeated != e.totals.Repeated {
		e.fail(e.vat.Put(repeatedKey, packed.Seal(appendInts(nil, e.totals.Repeated))))
	}
	e.fail(e.writeOrder())
	return true, e.err
}

func (e *editor) fail(err error) {
	if e.err == nil {
		e.err = err
	}
}

// edit returns the value to store for a change, and notes what follows from it.
func (e *editor) edit(c *Change, oldValue []byte) []byte {
	var next entry
	if !c.Gone {
		next = entry{e.groupOf(c.Label), e.run, c.Written, c.Modified, c.Size, c.Bytes, c.Inode, c.Links}
	}
	if oldValue != nil {
		old, err := decodeEntry(oldValue)
		if err != nil || int(old.group) >= len(e.totals.Groups) {
			e.fail(damaged("the entry of %q cannot be read", c.Path))
			return nil
		}
		if !c.Gone && !e.update.Redate && old.inode == next.inode && old.modified == next.modified {
			next.written = old.written
		}
		if !c.Gone && old.group == next.group && old.written == next.written {
			if next.run = old.run; next == old {
				return oldValue
			}
		} else {
			e.order = append(e.order, orderEdit{old.group, old.run, old.written, c.Path, nil})
		}
		e.fail(e.touch(old.group).remove(old.written, old.bytes))
		e.link(old, -1)
	}
	if c.Gone {
		return nil
	}
	e.touch(next.group).add(next.written, next.bytes, e.update.Now)
	e.link(next, 1)
	if cap(e.scratch)-len(e.scratch) < 128 {
		e.scratch = make([]byte, 0, 8<<10)
	}
	start := len(e.scratch)
	e.scratch = next.append(e.scratch)
	e.order = append(e.order, orderEdit{next.group, next.run, next.written, c.Path, e.scratch[start:]})
	return e.scratch[start:]
}

func (e *editor) groupOf(label Label) uint32 {
	id, known := e.groups[label]
	if !known {
		id = uint32(len(e.totals.Groups))
		e.groups[label], e.totals.Groups = id, append(e.totals.Groups, Group{Label: label})
	}
	return id
}

func (e *editor) touch(id uint32) *Group {
	g := &e.totals.Groups[id]
	if !e.touched[id] {
		e.touched[id], g.Spans = true, slices.Clone(g.Spans)
	}
	return g
}

func (e *editor) writeOrder() error {
	size := 0
	sorted := make([]*orderEdit, len(e.order))
	for i := range e.order {
		sorted[i] = &e.order[i]
		size += orderPrefixLen + len(e.order[i].path)
	}
	slices.SortFunc(sorted, func(a, b *orderEdit) int {
		switch {
		case a.group != b.group:
			return cmp.Compare(a.group, b.group)
		case a.run != b.run:
			return cmp.Compare(a.run, b.run)
		case a.written != b.written:
			return cmp.Compare(a.written, b.written)
		}
		return strings.Compare(a.path, b.path)
	})
	arena, keys := make([]byte, 0, size), make([][]byte, len(sorted))
	for i, o := range sorted {
		start := len(arena)
		arena = appendOrderKey(arena, o.group, o.run, o.written, o.path)
		keys[i] = arena[start:]
	}
	_, err := packed.Update(e.vat.Bucket(orderBucket), keys, func(i int, _ []byte) []byte { return sorted[i].value })
	return err
}
