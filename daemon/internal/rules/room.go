package rules

import (
	"math"

	"github.com/dustin/go-humanize"
)

// Unbounded stands for a measure that sets no limit. A few of it can be added up.
const Unbounded = math.MaxInt64 / 4

// Room is a vat's space as last measured, before reservations.
type Room struct {
	Capacity, Headroom int64
	// DiskHeadroom is the largest headroom of the vats on its file system.
	DiskHeadroom int64
	Block        int64
	Quota        int64 // free under the vat's capacity; Unbounded if it has the whole file system
	Disk         int64 // free on the file system, counting drafts as free: their claims cover them
	Unsure       int64 // the part of Disk that is for drafts which statfs may not have seen yet
	Pending      int64 // deleted, and still to reach Disk
	Doubtful     int64 // taken from Quota by an unfinished scan
	SpareInodes  int64 // free, less the headroom in inodes
	FreeInodes   int64
}

// A Shortage is what has to be freed, in each of three measures.
type Shortage struct{ Quota, Disk, Inodes int64 }

// Any reports whether anything has to be freed.
func (s Shortage) Any() bool { return s.Quota > 0 || s.Disk > 0 || s.Inodes > 0 }

// Bytes is the larger of the two shortages of bytes.
func (s Shortage) Bytes() int64 { return max(s.Quota, s.Disk) }

// Shortage is what must go to leave the headroom free.
func (r Room) Shortage() Shortage {
	return Shortage{r.Headroom - r.Quota - r.Doubtful, r.DiskHeadroom - r.Disk - r.Pending, -r.SpareInodes}
}

// A write is granted room in strides of up to maxStride, and up to this part of the
// headroom, so that a few writes at once still fit in that.
const (
	maxStride   = 16 << 20
	strideShare = 4
)

// Stride is the most room that is kept ahead of a write's data.
func (r Room) Stride() int64 { return min(r.Headroom/strideShare, maxStride) }

// Free is what can be written this instant.
func (r Room) Free() int64 { return min(r.Quota, r.Disk-r.Unsure) }

// Blocks rounds bytes up to whole blocks.
func (r Room) Blocks(bytes int64) int64 { return (bytes + r.Block - 1) / r.Block * r.Block }

// crowdedShare is the part of its room below which a vat is not shrunk to make
// way for data that vatd does not manage.
const crowdedShare = 10

// Crowded reports whether usable bytes are too small a part of the room to delete any more.
func (r Room) Crowded(usable int64) bool { return usable <= max(r.Capacity-r.Headroom, 0)/crowdedShare }

// unconfirmedShare is the part of a vat that may be deleted for disk space before
// any of it has come back, so that one large write cannot empty a vat under a snapshot.
const unconfirmedShare = 16

// MaxUnconfirmedBytes is that part in bytes.
func (r Room) MaxUnconfirmedBytes() int64 { return max(r.Capacity/unconfirmedShare, 1) }

// Size writes bytes for a message.
func Size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
