package mover

import (
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/transfer"
	"github.com/vatd-project/vatd/vat"
)

// CheckSettled refuses a write to a name whose move was interrupted. The file may
// be on two vats, and replacing one copy would leave the other as an older version.
// The caller holds the name's lock, so a move that is going well is not seen.
func (m *Mover) CheckSettled(path string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	i := slices.IndexFunc(m.Intents, func(intent transfer.Intent) bool {
		return slices.ContainsFunc(intent.Paths(), func(moving api.Path) bool { return vat.Within(path, string(moving)) })
	})
	if i < 0 {
		return nil
	}
	return api.Errorf(api.CodeUnavailable, "the move of %q from vat %s to %s was interrupted; try again once both can be reached, or choose another name",
		path, m.Intents[i].From, m.Intents[i].To)
}
