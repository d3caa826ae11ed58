package store

import (
	"encoding/binary"

	"github.com/vatd-project/vatd/store/internal/packed"
)

func appendInts(b []byte, values ...int64) []byte {
	for _, v := range values {
		b = binary.AppendVarint(b, v)
	}
	return b
}

func appendString(b []byte, s string) []byte { return append(appendInts(b, int64(len(s))), s...) }

// decoder reads what appendInts and appendString wrote. After an error it reads zeros.
type decoder struct {
	rest []byte
	err  error
}

// unseal starts a decoder on a checksummed value.
func unseal(value []byte) *decoder {
	rest, err := packed.Unseal(value)
	return &decoder{rest, err}
}

func (d *decoder) more() bool { return len(d.rest) > 0 }

func (d *decoder) int() int64 {
	v, n := binary.Varint(d.rest)
	if n <= 0 {
		d.rest, d.err = nil, packed.ErrDamaged
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) string() string {
	n := d.int()
	if n < 0 || n > int64(len(d.rest)) {
		d.rest, d.err = nil, packed.ErrDamaged
		return ""
	}
	s := string(d.rest[:n])
	d.rest = d.rest[n:]
	return s
}

func flag(set bool) int64 {
	if set {
		return 1
	}
	return 0
}

func sequenceKey(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }
