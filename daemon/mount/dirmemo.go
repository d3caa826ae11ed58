package mount

import (
	"time"
)

// After each new or removed name the kernel asks for the directory's attributes again, to check
// the next caller's rights. The code here answers that from memory instead of from every vat.

// A dirMemo is a directory as the vats last described it, with the mount's own changes since.
type dirMemo struct {
	found
	until time.Time // no later than the kernel would have trusted the description
}

// recall returns a directory's memo if it is still good, and otherwise the stamp to give to remember.
func (t *table) recall(dir *node) (memo dirMemo, stamp uint32, good bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if dir.memo == nil || !time.Now().Before(dir.memo.until) {
		return memo, dir.changes, false
	}
	return *dir.memo, dir.changes, true
}

// remember keeps a description, unless the mount has changed the directory while it was being made.
func (t *table) remember(dir *node, stamp uint32, memo dirMemo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if dir.changes == stamp {
		dir.memo = &memo
	}
}

// changed follows any change of a directory or of its names. after is the one copy
// that has changed, as it is now; without it the vats are asked the next time.
func (t *table) changed(dir *node, after *found) {
	t.mu.Lock()
	defer t.mu.Unlock()
	dir.changes++
	if dir.memo == nil || after == nil || !after.IsDir() {
		dir.memo = nil
		return
	}
	if after.on == dir.memo.on {
		dir.memo.Size, dir.memo.Blocks = after.Size, after.Blocks
	}
	// The old date may have been this copy's, and ahead of the clock.
	if after.ModTime().Before(dir.memo.ModTime()) {
		dir.memo = nil
		return
	}
	dir.memo.found = merge([]found{dir.memo.found, *after})
}

// describeDir is describe for a directory that has a name. It says how long the answer may be trusted.
func (p *pool) describeDir(s sighting) (found, time.Duration, error) {
	memo, stamp, good := p.nodes.recall(s.node)
	if good {
		return memo.found, max(time.Until(memo.until), 0), nil
	}
	until := time.Now().Add(cacheLife)
	f, err := p.describe(s)
	if err == nil {
		p.nodes.remember(s.node, stamp, dirMemo{f, until})
	}
	return f, cacheLife, err
}
