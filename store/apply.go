package store

import (
	"bytes"
	"cmp"
	"slices"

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
	// Redate takes every file's Written as given. Otherwise a file whose inode,
	// Modified and Arrived are unchanged keeps the one that it had.
	Redate bool
	// Log is added to the decision log, and settles what Intend wrote.
	Log []Decision
	// LogLimit is the number of decisions that the log keeps.
	LogLimit int
}

// Apply makes an update durable. Of two changes to one path the later wins.
// An update that changes nothing writes nothing.
func (ix *Index) Apply(u Update) error {
	sorted := sortPaths(len(u.Changes), func(i int) string { return u.Changes[i].Path })
	return ix.commit(u, func(e *editor) (bool, error) { return e.change(sorted) })
}

// commit makes one edit, and adds u's log. A second edit would need a transaction
// of its own: bbolt's cursors lose their way among pages that the first has emptied.
func (ix *Index) commit(u Update, edit func(*editor) (changed bool, err error)) error {
	var next *Totals
	var sources []sourceEdit
	ix.store.commits.Lock()
	defer ix.store.commits.Unlock()
	err := ix.store.transact(ix.generation, true, func(tx *bolt.Tx) error {
		e := newEditor(ix.bucket(tx), ix.Totals(), u)
		e.countsSources = ix.sources != nil
		changed, err := edit(e)
		sources = e.sources
		if next = e.totals; err == nil && changed {
			err = e.storeTotals()
		}
		if err != nil {
			return err
		}
		if u.Log != nil {
			if err := e.vat.Delete(intentKey); err != nil {
				return err
			}
			return ix.store.appendLog(tx, u.Log, u.LogLimit)
		} else if !changed {
			return errUnchanged
		}
		return nil
	})
	if err == nil {
		ix.totals.Store(next)
		for _, e := range sources {
			ix.sources.apply(e)
		}
	}
	return err
}

// sortedPaths is the keys of some paths in order, and where each was in its list.
type sortedPaths struct {
	keys   [][]byte
	index  []int
	length int // of all the paths
}

// sortPaths keeps only the last of equal paths.
func sortPaths(n int, path func(i int) string) (s sortedPaths) {
	starts, order := make([]int, n+1), make([]int, n)
	for i := range n {
		s.length += len(path(i))
	}
	text := make([]byte, 0, s.length+n)
	for i := range n {
		text = appendPathKey(text, path(i))
		starts[i+1], order[i] = len(text), i
	}
	key := func(i int) []byte { return text[starts[i]:starts[i+1]] }
	// This sort is also much the quicker on what a scan brings, which is nearly in order.
	slices.SortStableFunc(order, func(a, b int) int { return bytes.Compare(key(a), key(b)) })
	s.keys, s.index = make([][]byte, 0, n), order[:0]
	for at, i := range order {
		if at == n-1 || !bytes.Equal(key(i), key(order[at+1])) {
			s.keys, s.index = append(s.keys, key(i)), append(s.index, i)
		}
	}
	return s
}

// editor carries one update through a vat's buckets.
type editor struct {
	vat     *bolt.Bucket
	update  Update
	before  *Totals
	totals  *Totals // a copy; a group's spans are copied when it is first touched
	groups  map[Label]uint32
	touched []bool
	run     uint32
	order   orderEdits
	side    sideEdits
	err     error

	countsSources bool
	sources       []sourceEdit
}

func newEditor(vat *bolt.Bucket, totals *Totals, u Update) *editor {
	e := &editor{vat: vat, update: u, before: totals, groups: map[Label]uint32{}, touched: make([]bool, len(totals.Groups)),
		totals: &Totals{Groups: slices.Clone(totals.Groups), Repeated: totals.Repeated}}
	for i, g := range totals.Groups {
		e.groups[g.Label] = uint32(i)
	}
	return e
}

func (e *editor) storeTotals() error {
	for id, touched := range e.touched {
		if g := &e.totals.Groups[id]; touched {
			g.compact(e.update.Now)
			e.fail(e.vat.Bucket(groupsBucket).Put(sequenceKey(uint64(id)), g.encode()))
		}
	}
	if e.before.Repeated != e.totals.Repeated {
		e.fail(e.vat.Put(repeatedKey, packed.Seal(appendInts(nil, e.totals.Repeated))))
	}
	return e.err
}

func (e *editor) change(sorted sortedPaths) (changed bool, err error) {
	if e.needsOwnRun(sorted) {
		run, err := e.vat.NextSequence()
		if err != nil {
			return false, err
		}
		e.run = uint32(run)
	}
	ghosts := newGhosts(e.vat, e.totals)
	changed, err = packed.Update(e.vat.Bucket(filesBucket), sorted.keys, func(i int, value []byte) []byte {
		c := &e.update.Changes[sorted.index[i]]
		if len(e.order.edits) == 0 && (value == nil) != c.Gone { // the rest are likely to be real changes too
			e.order.reserve(len(sorted.keys)-i, sorted.length)
		}
		if value != nil {
			if old := e.decode(sorted.keys[i], value); e.err == nil && !ghosts.is(sorted.keys[i], old) {
				return e.replace(c, old, value)
			}
		}
		if c.Gone {
			return nil
		}
		next := e.entryOf(c)
		e.relist(entry{}, next, c.Path)
		return e.insert(next, c.Path)
	})
	if err = cmp.Or(err, e.err, ghosts.err()); err != nil {
		return false, err
	}
	// A file that has come back may have the very entry that its ghost had.
	changed = changed || len(e.order.edits) > 0
	return changed, e.writeLists()
}

// needsOwnRun judges by a sample whether the changes add many files to a label. A
// timed scan brings as many changes, but few that add a file, and would add runs without end.
func (e *editor) needsOwnRun(sorted sortedPaths) bool {
	const samples = 32
	if len(sorted.keys) < ownRun {
		return false
	}
	files, added := packed.NewCursor(e.vat.Bucket(filesBucket)), 0
	for n := range samples {
		i := (2*n + 1) * len(sorted.keys) / (2 * samples)
		key, c := sorted.keys[i], &e.update.Changes[sorted.index[i]]
		group, known := e.groups[c.Label]
		if !c.Gone && (!known || !files.Seek(key) || !bytes.Equal(files.Key(), key) || e.decode(key, files.Value()).group != group) {
			added++
		}
	}
	return added >= samples/4
}

func (e *editor) fail(err error) { e.err = cmp.Or(e.err, err) }

func (e *editor) decode(key, value []byte) entry {
	old, err := decodeEntry(value)
	if err != nil || int(old.group) >= len(e.totals.Groups) {
		e.fail(damaged("the entry of %q cannot be read", pathOfKey(key)))
	}
	return old
}

func (e *editor) entryOf(c *Change) entry {
	return entry{e.groupOf(c.Label), e.run, c.Written, c.Modified, c.Size, c.Bytes, c.Inode, c.Links, c.Arrived, c.Born, c.Lent}
}

// replace returns the value to store for a change to an indexed file.
func (e *editor) replace(c *Change, old entry, oldValue []byte) []byte {
	var next entry
	if !c.Gone {
		if next = e.entryOf(c); !e.update.Redate && old.inode == next.inode && old.modified == next.modified && old.arrived == next.arrived {
			next.written, next.lent = old.written, old.lent
		}
	}
	if c.Gone || old.group != next.group || old.written != next.written {
		e.order.remove(old, c.Path)
	} else if next.run = old.run; next == old {
		return oldValue
	}
	e.uncount(old)
	e.relist(old, next, c.Path)
	if c.Gone {
		return nil
	}
	return e.insert(next, c.Path)
}

func (e *editor) insert(next entry, path string) (value []byte) {
	e.touch(next.group).add(next.written, next.bytes, e.update.Now)
	e.link(next, 1)
	return e.order.put(next, path)
}

func (e *editor) uncount(old entry) {
	e.fail(e.touch(old.group).remove(old.written, old.bytes))
	e.link(old, -1)
}

func (e *editor) groupOf(label Label) uint32 {
	id, known := e.groups[label]
	if !known {
		id = uint32(len(e.totals.Groups))
		e.groups[label], e.totals.Groups, e.touched = id, append(e.totals.Groups, Group{Label: label}), append(e.touched, false)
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
