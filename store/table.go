package store

import (
	"encoding/json"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"github.com/vatd-project/vatd/store/internal/packed"
)

const tablePrefix = "table:"

// A Table holds records of one type as JSON, by name or by number. The type's
// JSON fields are part of the file's format.
type Table[T any] struct {
	store *Store
	name  []byte
}

// NewTable returns the table of that name, which is empty until written.
func NewTable[T any](s *Store, name string) Table[T] { return Table[T]{s, []byte(tablePrefix + name)} }

func (t Table[T]) write(record T, put func(b *bolt.Bucket, value []byte) error) error {
	value, err := json.Marshal(record)
	if err != nil {
		return fmt.Errorf("encode a record of %s: %w", t.name, err)
	}
	return t.store.transact(anyGeneration, true, func(tx *bolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists(t.name)
		if err != nil {
			return err
		}
		return put(b, packed.Seal(value))
	})
}

func (t Table[T]) read(fn func(*bolt.Bucket) error) error {
	return t.store.transact(anyGeneration, false, func(tx *bolt.Tx) error {
		if b := tx.Bucket(t.name); b != nil {
			return fn(b)
		}
		return nil
	})
}

func decodeRecord[T any](value []byte) (record T, err error) {
	if value, err = packed.Unseal(value); err == nil {
		err = json.Unmarshal(value, &record)
	}
	return record, err
}

// Put stores a record under key.
func (t Table[T]) Put(key string, record T) error {
	return t.write(record, func(b *bolt.Bucket, value []byte) error { return b.Put([]byte(key), value) })
}

// Append stores a record after all others, and keeps the last limit. A table
// is written either by Append or by Put.
func (t Table[T]) Append(record T, limit int) error {
	return t.write(record, func(b *bolt.Bucket, value []byte) error {
		b.FillPercent = 1
		n, err := b.NextSequence()
		if err == nil {
			err = b.Put(sequenceKey(n), value)
		}
		if err != nil {
			return err
		}
		return trim(b, n, limit)
	})
}

// Get returns the record under key.
func (t Table[T]) Get(key string) (record T, found bool, err error) {
	err = t.read(func(b *bolt.Bucket) (err error) {
		if value := b.Get([]byte(key)); value != nil {
			record, err = decodeRecord[T](value)
			found = err == nil
		}
		return err
	})
	return record, found, err
}

// Delete removes the record under key, if there is one.
func (t Table[T]) Delete(key string) error {
	return t.store.transact(anyGeneration, true, func(tx *bolt.Tx) error {
		if b := tx.Bucket(t.name); b != nil {
			return b.Delete([]byte(key))
		}
		return errUnchanged
	})
}

// Backward calls visit on the records, last first, until it returns false.
// visit must not use the store.
func (t Table[T]) Backward(visit func(T) bool) error {
	return t.read(func(b *bolt.Bucket) error {
		c := b.Cursor()
		for key, value := c.Last(); key != nil; key, value = c.Prev() {
			if record, err := decodeRecord[T](value); err != nil || !visit(record) {
				return err
			}
		}
		return nil
	})
}
