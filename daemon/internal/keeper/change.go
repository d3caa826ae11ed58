package keeper

import (
	"cmp"
	"fmt"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// accepted is what the store keeps of the configuration under which deleting was last allowed.
type accepted struct {
	Limits rules.Limits           `json:"limits"`
	Sizes  map[string]rules.Sizes `json:"sizes,omitempty"`
	// Bytes is what each class had before a change that labels files anew, until that is accepted.
	Bytes map[string]int64 `json:"bytes,omitempty"`
	// Oldest is the date of each class's oldest file then.
	Oldest map[string]int64 `json:"oldest_ns,omitempty"`
	// Harm is why the change with the digest HarmOf waits for a yes. New data, which makes the loss a smaller share, is no yes.
	Harm   string `json:"harm,omitempty"`
	HarmOf string `json:"harm_of,omitempty"`
}

// changeDigest covers all that decides whether the configuration in force has to wait.
func (s settings) changeDigest() string {
	return fmt.Sprint(s.limitsDigest, s.curvesDigest, s.Node.ConfirmAbove)
}

func (l *loop) acceptedTable() store.Table[accepted] {
	return store.NewTable[accepted](l.env.Store, "accepted")
}

// limitsChanged reports whether the configuration in force has yet to be accepted.
func (l *loop) limitsChanged() bool {
	s := &l.stored
	return s.Limits != "" && s.Limits != l.settings.limitsDigest || s.Curves != "" && s.Curves != l.settings.curvesDigest
}

// harm is rules.Change.Harm for a configuration that has yet to be accepted.
func (l *loop) harm(totals *store.Totals, now time.Time) string {
	if !l.limitsChanged() || !l.indexer.Known() {
		return ""
	} else if l.accepted.HarmOf == l.settings.changeDigest() {
		return l.accepted.Harm
	}
	change := rules.Change{Config: l.settings.Config, Before: l.accepted.Limits, After: l.settings.limits,
		BytesBefore: l.accepted.Bytes, OldestBefore: l.accepted.Oldest}
	return cmp.Or(change.Harm(totals, now), l.sizeHarm(change))
}

// noteHarm remembers what the configuration in force was first found to cost, if anything.
func (l *loop) noteHarm(harm string) error {
	if harm == "" || l.accepted.HarmOf == l.settings.changeDigest() {
		return nil
	}
	l.accepted.Harm, l.accepted.HarmOf = harm, l.settings.changeDigest()
	return l.acceptedTable().Put(l.name, l.accepted)
}

// noteBytesBefore remembers what each class has, as its files are about to be labelled anew.
func (l *loop) noteBytesBefore() error {
	if l.stored.Labels == "" || l.accepted.Bytes != nil || !l.limitsChanged() {
		return nil
	}
	l.accepted.Bytes, l.accepted.Oldest = map[string]int64{}, map[string]int64{}
	for _, g := range l.indexer.Index().Totals().Groups {
		if g.Class != "" {
			l.accepted.Bytes[g.Class] += g.Bytes
		}
		if oldest, some := l.accepted.Oldest[g.Class]; len(g.Spans) > 0 && (!some || g.Spans[0].Oldest < oldest) {
			l.accepted.Oldest[g.Class] = g.Spans[0].Oldest
		}
	}
	return l.acceptedTable().Put(l.name, l.accepted)
}

// accept lets deleting go on under the configuration in force.
func (l *loop) accept() error {
	if l.stored.Limits == l.settings.limitsDigest && l.stored.Curves == l.settings.curvesDigest && l.accepted.Bytes == nil && l.accepted.Harm == "" {
		return nil
	}
	l.accepted = accepted{Limits: l.settings.limits, Sizes: l.settings.sizes}
	if err := l.acceptedTable().Put(l.name, l.accepted); err != nil {
		return err
	}
	return l.persist(func(s *persistedState) { s.Limits, s.Curves = l.settings.limitsDigest, l.settings.curvesDigest })
}
