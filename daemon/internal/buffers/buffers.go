// Package buffers lends the buffers that objects are copied through, and bounds their memory.
package buffers

import "sync"

const (
	// A large buffer spares a fast writer most of its system calls.
	largeSize = 1 << 20
	// With more copies than maxLarge at once the disks set the pace, and small buffers do as well.
	maxLarge  = 32
	smallSize = 32 << 10
)

var (
	large = sync.Pool{New: func() any { return new([largeSize]byte) }}
	small = sync.Pool{New: func() any { return new([smallSize]byte) }}
	lent  = make(chan struct{}, maxLarge)
)

// Borrow returns a buffer at once, and the function that gives it back.
func Borrow() (buf []byte, giveBack func()) {
	select {
	case lent <- struct{}{}:
		b := large.Get().(*[largeSize]byte)
		return b[:], func() {
			large.Put(b)
			<-lent
		}
	default:
		b := small.Get().(*[smallSize]byte)
		return b[:], func() { small.Put(b) }
	}
}
