package keeper

import "github.com/vatd-project/vatd/daemon/internal/readload"

// Meter measures the vat's I/O. Whoever reads its files for vatd's own ends
// calls Own on it first.
func (k *Keeper) Meter() *readload.Vat { return k.meter }

// classOfRead asks the index, which knows of reclassifications, and else the rules.
func (k *Keeper) classOfRead(path string) string {
	if ix := k.index.Load(); ix != nil {
		if f, found, err := ix.Get(path); err == nil && found {
			return f.Class
		}
	}
	return k.config.Load().ClassOf(path)
}

// meterGrowth counts what other programs have written. Writes under a claim
// were counted as they passed.
func (k *Keeper) meterGrowth(s settlement) {
	claimed := map[string]int64{}
	for _, c := range s.claims {
		claimed[c.class.Name] += c.indexed
	}
	for class, bytes := range s.grown {
		if class != "" && bytes > claimed[class] {
			k.meter.Grew(class, float64(bytes-claimed[class]))
		}
	}
}
