// Package device models how long a storage device takes over a request, and
// fits that model to measurements. It touches no disk, network, clock or log.
package device

import "cmp"

// Model says that a request takes Seek plus its size over Bandwidth.
type Model struct {
	Seek      float64 // seconds
	Bandwidth float64 // bytes per second
	// WriteBandwidth is 0 if writes are taken to be as fast as reads.
	WriteBandwidth float64
	// Sync is the seconds that it takes to make a new file durable, beyond writing its data; 0 if it is not known.
	Sync float64
}

// CommitRequests is how many requests make a new file durable: its inode and then its name
// each go into the file system's journal, as a record and a mark that the record is whole.
const CommitRequests = 4

// WriteTime is ServiceTime for a write.
func (m Model) WriteTime(bytes float64) float64 {
	return m.Seek + bytes/cmp.Or(m.WriteBandwidth, m.Bandwidth)
}

// CommitTime is the number of seconds for which making a new file durable keeps a busy device.
// On an idle one those requests lie side by side, so Sync alone would leave out their seeks.
func (m Model) CommitTime() float64 { return max(m.Sync, CommitRequests*m.Seek) }

// ServiceTime is the number of seconds for which a request keeps the device busy.
func (m Model) ServiceTime(bytes float64) float64 { return m.Seek + bytes/m.Bandwidth }

// EffectiveLength is the number of bytes that the device could have streamed
// in a request's service time: equation 11 of Huang and Moscibroda, with
// δ = Seek × Bandwidth.
func (m Model) EffectiveLength(bytes float64) float64 { return bytes + m.Seek*m.Bandwidth }
