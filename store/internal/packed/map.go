package packed

import (
	"bytes"
	"iter"

	bolt "go.etcd.io/bbolt"
)

// seekBlock finds the block in which key belongs: the last that starts at or
// before it, or else the first.
func seekBlock(c *bolt.Cursor, key []byte) (first, data []byte) {
	first, data = c.Seek(key)
	switch {
	case first == nil:
		return c.Last()
	case bytes.Equal(first, key):
		return first, data
	}
	if before, data := c.Prev(); before != nil {
		return before, data
	}
	return c.First()
}

// A Cursor reads entries in key order. Key and Value hold until it moves.
type Cursor struct {
	blocks *bolt.Cursor
	block  reader
}

// NewCursor returns a cursor on b. Call Seek first.
func NewCursor(b *bolt.Bucket) *Cursor { return &Cursor{blocks: b.Cursor()} }

// Seek moves to the first entry at or after key, and reports whether there is one.
func (c *Cursor) Seek(key []byte) bool {
	_, data := seekBlock(c.blocks, key)
	c.block.load(data)
	for c.Next() {
		if bytes.Compare(c.block.key, key) >= 0 {
			return true
		}
	}
	return false
}

// Next moves on by one entry, and reports whether there is one.
func (c *Cursor) Next() bool {
	for !c.block.next() {
		_, data := c.blocks.Next()
		if data == nil || c.block.err != nil {
			return false
		}
		c.block.load(data)
	}
	return true
}

// Key is the current entry's key.
func (c *Cursor) Key() []byte { return c.block.key }

// Value is the current entry's value.
func (c *Cursor) Value() []byte { return c.block.value }

// Err is ErrDamaged if the cursor stopped at a bad block.
func (c *Cursor) Err() error { return c.block.err }

// Visit calls visit for each block in which any of the keys, which ascend, belong:
// with its entries, which can be gone through more than once, and keys[from:to].
func Visit(b *bolt.Bucket, keys [][]byte, visit func(entries iter.Seq2[[]byte, []byte], from, to int)) error {
	var r reader
	var data []byte
	entries := func(yield func(key, value []byte) bool) {
		for r.load(data); r.next(); {
			if !yield(r.key, r.value) {
				return
			}
		}
	}
	c := b.Cursor()
	for to := 0; to < len(keys) && r.err == nil; {
		from := to
		_, data = seekBlock(c, keys[from])
		following, _ := c.Next()
		for to++; to < len(keys) && (following == nil || bytes.Compare(keys[to], following) < 0); {
			to++
		}
		visit(entries, from, to)
	}
	return r.err
}

// Update changes the entries at keys, which ascend strictly. edit gets each
// key's index and old value, and returns the new value; nil stands for no entry
// in both. What it returns may be overwritten by its next call. Blocks that end
// up as they were are not written.
func Update(b *bolt.Bucket, keys [][]byte, edit func(i int, old []byte) []byte) (changed bool, err error) {
	b.FillPercent = 0.95
	var (
		r     reader
		w     writer
		out   []block
		spent [][]byte
	)
	// All reading comes first: a cursor does not survive changes under it.
	c := b.Cursor()
	for i := 0; i < len(keys); {
		first, data := seekBlock(c, keys[i])
		dirty, spentBefore := false, len(spent)
		for {
			if first != nil {
				spent = append(spent, first)
			}
			r.load(data)
			first, data = c.Next()
			more := r.next()
			for ; i < len(keys) && (first == nil || bytes.Compare(keys[i], first) < 0); i++ {
				for ; more && bytes.Compare(r.key, keys[i]) < 0; more = r.next() {
					w.add(r.key, r.value)
				}
				var old []byte
				if more && bytes.Equal(r.key, keys[i]) {
					old = r.value
					more = r.next()
				}
				value := edit(i, old)
				dirty = dirty || (value == nil) != (old == nil) || !bytes.Equal(value, old)
				if value != nil {
					w.add(keys[i], value)
				}
			}
			for ; more; more = r.next() {
				w.add(r.key, r.value)
			}
			if r.err != nil {
				return false, r.err
			}
			// A block that deletions left nearly empty takes in the next.
			if small := len(w.done) == 0 && len(w.buf) > 0 && len(w.buf) < blockSize/4; !dirty || !small || first == nil {
				break
			}
		}
		if dirty {
			w.finish()
			out = append(out, w.done...)
		} else {
			spent = spent[:spentBefore]
		}
		w.done, w.buf = w.done[:0], w.buf[:0]
	}
	return len(out)+len(spent) > 0, replace(b, spent, out)
}

// replace drops the spent blocks and stores the new ones. Both lists ascend.
func replace(b *bolt.Bucket, spent [][]byte, blocks []block) error {
	for _, next := range blocks {
		for ; len(spent) > 0 && bytes.Compare(spent[0], next.key) <= 0; spent = spent[1:] {
			if !bytes.Equal(spent[0], next.key) {
				if err := b.Delete(spent[0]); err != nil {
					return err
				}
			}
		}
		if err := b.Put(next.key, next.data); err != nil {
			return err
		}
	}
	for _, key := range spent {
		if err := b.Delete(key); err != nil {
			return err
		}
	}
	return nil
}
