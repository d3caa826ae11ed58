package epochs

import (
	"maps"
	"slices"
	"time"

	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/daemon/internal/vats"
)

// applySizes puts a class's floor and cap into a report, as they will stand once the
// epoch's data has come. What is within the floor cannot be deleted, and what is past the cap
// is worth nothing. unheld is what the class has on the report's vats, holds aside.
func applySizes(r *cluster.Report, c *cluster.ClassReport, class *config.Class, unheld int64) {
	if class.MinSize == 0 && class.MaxSize == 0 {
		return
	}
	levels, deletable := map[float64]int64{}, int64(0)
	for _, v := range r.Vats {
		for _, row := range v.Stored {
			if row.Class == c.Name {
				levels[row.Value], deletable = levels[row.Value]+row.Bytes, deletable+row.Bytes
			}
		}
	}
	var past int64
	if class.MaxSize > 0 {
		c.Incoming = min(c.Incoming, float64(class.MaxSize))
		past = c.StoredBytes + int64(c.Incoming) - class.MaxSize
	}
	c.Value = rules.ValueOfNew(c.Value, class.MinSize, int64(c.Incoming))
	young := unheld - deletable // undeletable already, and the newest of all
	kept := class.MinSize - int64(c.Incoming) - young

	// Curves never rise, so the oldest bytes are the cheapest and the newest the dearest.
	values := slices.Sorted(maps.Keys(levels))
	pastShare := shares(values, levels, past)
	slices.Reverse(values)
	keptShare := shares(values, levels, kept)
	for i := range r.Vats {
		v, worthless := &r.Vats[i], int64(0)
		for j := range v.Stored {
			if row := &v.Stored[j]; row.Class == c.Name {
				gone := int64(pastShare[row.Value] * float64(row.Bytes))
				floor := min(int64(keptShare[row.Value]*float64(row.Bytes)), row.Bytes-gone)
				row.Bytes, worthless, v.Undeletable = row.Bytes-gone-floor, worthless+gone, min(v.Undeletable+floor, v.Capacity)
			}
		}
		first := slices.IndexFunc(v.Stored, func(row cluster.Stored) bool { return row.Class == c.Name })
		if worthless > 0 {
			v.Stored = slices.Insert(v.Stored, first, cluster.Stored{Class: c.Name, Bytes: worthless})
		}
		v.Stored = slices.DeleteFunc(v.Stored, func(row cluster.Stored) bool { return row.Bytes == 0 })
	}
}

// shares takes bytes from the levels in the given order, and says which share of each that is.
func shares(order []float64, levels map[float64]int64, bytes int64) map[float64]float64 {
	taken := map[float64]float64{}
	for _, value := range order {
		if bytes > 0 {
			taken[value], bytes = min(float64(bytes)/float64(levels[value]), 1), bytes-levels[value]
		}
	}
	return taken
}

func unheldBytes(open []vats.Vat, class *config.Class) (bytes int64) {
	if class.MinSize == 0 {
		return 0
	}
	for _, k := range open {
		for _, g := range k.Status().Totals.Groups {
			if g.Class == class.Name && !g.Held {
				bytes += g.Bytes
			}
		}
	}
	return bytes
}

// reaches has the age of each class's oldest file that is not held, in seconds.
func reaches(s *vats.Setup, now time.Time) map[string]float64 {
	reach := map[string]float64{}
	for _, k := range s.Keepers {
		for class, oldest := range k.Status().Oldest {
			reach[class] = max(reach[class], now.Sub(oldest).Round(time.Millisecond).Seconds())
		}
	}
	return reach
}
