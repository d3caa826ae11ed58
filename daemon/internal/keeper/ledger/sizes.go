package ledger

import (
	"cmp"

	"github.com/vatd-project/vatd/daemon/internal/rules"
)

// Expected returns the new bytes of a class that the index does not have yet: the
// room granted to puts, and that kept for writers who write by themselves.
func (l *Ledger) Expected(class string) (writing, promised int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.expectedLocked(class)
}

func (l *Ledger) expectedLocked(class string) (writing, promised int64) {
	for c := range l.claims {
		switch {
		case c.class != class || c.seen || c.Moving:
		case c.ReservationOnly:
			promised += c.Granted
		default:
			writing += c.Granted
		}
	}
	for _, p := range l.promises[class] {
		promised += p.bytes
	}
	return writing, promised
}

// Class is that of the claim's data.
func (c *Claim) Class() string { return c.class }

// liftLocked gives a claim that asks for more bytes the value that its class's floor entitles it to.
func (l *Ledger) liftLocked(c *Claim, more int64) {
	if c.MinSize > 0 && !c.Moving {
		writing, promised := l.expectedLocked(c.class)
		c.ownValue = cmp.Or(c.ownValue, new(c.Value))
		c.Value = rules.ValueOfNew(*c.ownValue, c.MinSize, writing+promised+more)
	}
}
