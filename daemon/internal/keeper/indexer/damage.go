package indexer

import (
	"errors"
	"io/fs"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/store"
)

// heldFiles notices what a pin cannot, since the pinned inode stays where it is: a held
// file that is cut short, as logrotate's copytruncate does, and one that goes from a held directory.
type heldFiles struct {
	// unmatched has the inodes that have left a name, or come under a new one. The other half of a rename cancels either.
	unmatched map[uint64]nameChange
}

type nameChange struct {
	left string // "" if it came
	when time.Time
}

// compare looks at what was seen of held files, before the index takes it in.
func (h *heldFiles) compare(held *pins.Set, ix *store.Index, seen []sighting) error {
	for _, s := range seen {
		hold, _ := held.Covering(s.path)
		if hold.Hold == nil || s.err != nil && !errors.Is(s.err, fs.ErrNotExist) {
			continue
		}
		old, indexed, err := ix.Get(s.path)
		if err != nil {
			return err
		}
		if indexed && old.Inode == s.info.Inode {
			if old.Held && s.info.Size < old.Size {
				held.NoteDamage(s.path)
			}
			continue
		}
		if indexed && old.Held && hold.Path != s.path {
			h.note(old.Inode, s.path)
		}
		if s.err == nil && !s.info.Dir {
			h.note(s.info.Inode, "")
		}
	}
	return nil
}

func (h *heldFiles) note(inode uint64, left string) {
	if other, found := h.unmatched[inode]; found && (other.left == "") != (left == "") {
		delete(h.unmatched, inode)
		return
	} else if h.unmatched == nil {
		h.unmatched = map[uint64]nameChange{}
	}
	h.unmatched[inode] = nameChange{left, time.Now()}
}

// report tells the pins of the files that have turned up under no other held name. No scan may be under way.
func (h *heldFiles) report(held *pins.Set) {
	for inode, change := range h.unmatched {
		if time.Since(change.when) < replaceWindow {
			continue
		} else if change.left != "" {
			held.NoteDamage(change.left)
		}
		delete(h.unmatched, inode)
	}
}
