package store

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

// A Decision is one deletion, move or refusal, as it is explained afterwards.
type Decision struct {
	Time   int64 // Unix nanoseconds
	Action string
	Reason string
	Vat    string
	Class  string
	Path   string // relative to the vat
	Bytes  int64
	Age    int64 // nanoseconds
	Value  float64
}

// logBatch is the most decisions under one key, which is the number of the last.
const logBatch = 256

// encodeDecisions writes the four words of a decision only where they differ
// from those of the one before, as in a mass deletion they seldom do.
func encodeDecisions(decisions []Decision) []byte {
	b := make([]byte, 0, 64*len(decisions))
	var last Decision
	for _, d := range decisions {
		b = appendInts(b, d.Time-last.Time, d.Bytes, d.Age-last.Age, int64(math.Float64bits(d.Value)-math.Float64bits(last.Value)))
		b = appendString(b, d.Path)
		before := [...]string{last.Action, last.Reason, last.Vat, last.Class}
		for i, word := range [...]string{d.Action, d.Reason, d.Vat, d.Class} {
			b = appendInts(b, flag(word != before[i]))
			if word != before[i] {
				b = appendString(b, word)
			}
		}
		last = d
	}
	return packed.Seal(b)
}

func decodeDecisions(value []byte) (decisions []Decision, err error) {
	in := unseal(value)
	for d := (Decision{}); in.more(); decisions = append(decisions, d) {
		d.Time += in.int()
		d.Bytes = in.int()
		d.Age += in.int()
		d.Value = math.Float64frombits(math.Float64bits(d.Value) + uint64(in.int()))
		d.Path = in.string()
		for _, word := range [...]*string{&d.Action, &d.Reason, &d.Vat, &d.Class} {
			if in.int() != 0 {
				*word = in.string()
			}
		}
	}
	return decisions, in.err
}

func (s *Store) appendLog(tx *bolt.Tx, decisions []Decision, limit int) error {
	if err := s.feed.prepare(tx, len(decisions)); err != nil {
		return err
	}
	b := tx.Bucket(logBucket)
	b.FillPercent = 1
	last := b.Sequence()
	for batch := range slices.Chunk(decisions, logBatch) {
		last += uint64(len(batch))
		if err := b.Put(sequenceKey(last), encodeDecisions(batch)); err != nil {
			return err
		}
	}
	if err := b.SetSequence(last); err != nil {
		return err
	}
	return trim(b, last, limit)
}

func sequenceOf(key []byte) uint64 { return binary.BigEndian.Uint64(key) }

// trim drops the numbered keys that lie limit or more before last.
func trim(b *bolt.Bucket, last uint64, limit int) error {
	var old [][]byte // deleting under a cursor can skip keys
	c := b.Cursor()
	for key, _ := c.First(); key != nil && sequenceOf(key)+uint64(limit) <= last; key, _ = c.Next() {
		old = append(old, key)
	}
	for _, key := range old {
		if err := b.Delete(key); err != nil {
			return err
		}
	}
	return nil
}

// Log adds decisions that changed no index, and keeps the last limit.
func (s *Store) Log(decisions []Decision, limit int) error {
	return s.transact(anyGeneration, true, func(tx *bolt.Tx) error { return s.appendLog(tx, decisions, limit) })
}

// Decisions returns up to limit decisions that keep accepts, newest first.
// Giving a part that their paths must contain makes the search much quicker.
func (s *Store) Decisions(pathPart string, limit int, keep func(Decision) bool) (found []Decision, err error) {
	err = s.transact(anyGeneration, false, func(tx *bolt.Tx) error {
		c := tx.Bucket(logBucket).Cursor()
		for key, value := c.Last(); key != nil && len(found) < limit; key, value = c.Prev() {
			if !bytes.Contains(value, []byte(pathPart)) {
				continue
			}
			batch, err := decodeDecisions(value)
			if err != nil {
				return err
			}
			for _, d := range slices.Backward(batch) {
				if len(found) < limit && keep(d) {
					found = append(found, d)
				}
			}
		}
		return nil
	})
	return found, err
}

// Intend records deletions before they are made, so that those which a crash
// keeps out of the log can still be explained.
func (ix *Index) Intend(decisions []Decision) error {
	return ix.store.transact(ix.generation, true, func(tx *bolt.Tx) error {
		return ix.bucket(tx).Put(intentKey, encodeDecisions(decisions))
	})
}

// Intended returns what Intend recorded and no Update has settled.
func (ix *Index) Intended() (decisions []Decision, err error) {
	err = ix.view(func(b *bolt.Bucket) (err error) {
		if value := b.Get(intentKey); value != nil {
			decisions, err = decodeDecisions(value)
		}
		return err
	})
	return decisions, err
}
