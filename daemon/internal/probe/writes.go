package probe

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/vatd-project/vatd/policy/device"
)

// writeShare is the part of a probe's time that goes to writes and syncs, half to each.
const writeShare = 0.2

// writeBandwidth times large random writes, with the sync that gets them out of the device's cache.
func (s scratch) writeBandwidth(ctx context.Context, reads device.Model, length time.Duration) (float64, error) {
	lists := mixes(2)
	writes := lists[len(lists)-1]
	for i := range writes {
		writes[i].Write = true
	}
	start := time.Now()
	sample, err := s.replay(ctx, writes, length)
	if err == nil {
		err = s.file.Sync()
	}
	// A cache lets the device order its writes, so their seeks may be less than the model has. They are given half of the time at most.
	seconds := time.Since(start).Seconds()
	return sample.Bytes / max(seconds-sample.Requests*reads.Seek, seconds/2), err
}

// syncTime is the median time that a put of one block takes beyond writing it. The file's
// growth stands in for a new file, and a change of its mode for the new name.
func (s scratch) syncTime(ctx context.Context, m device.Model, length time.Duration) (float64, error) {
	const fewest, most = 3, MaxRequest / block
	end := s.size - MaxRequest
	if err := s.file.Truncate(end); err != nil {
		return 0, err
	}
	var times []float64
	for start := time.Now(); len(times) < fewest || len(times) < most && time.Since(start) < length; end += block {
		began := time.Now()
		if _, err := s.file.WriteAt(s.memory[:block], end); err != nil {
			return 0, err
		} else if err := s.file.Sync(); err != nil {
			return 0, err
		}
		_ = s.file.Chmod(0o600) // some file systems have no modes
		if err := cmp.Or(s.file.Sync(), ctx.Err()); err != nil {
			return 0, err
		}
		times = append(times, time.Since(began).Seconds())
	}
	slices.Sort(times)
	return max(times[len(times)/2]-m.WriteTime(block), 0), s.file.Truncate(s.size)
}
