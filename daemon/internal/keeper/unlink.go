package keeper

import (
	"cmp"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// unlinkShare is the fewest files that are worth a worker, and that one takes at a time.
	unlinkShare = 64
	// unindexShare is how many unlinked files leave the index in one commit. Each
	// may be on a page of its own, and a commit keeps its pages in memory.
	unindexShare = 8192
)

// unlinkAll removes the files, several at a time if there are many, and returns
// each one's outcome. Meanwhile it takes them out of the index, but for the paths that it returns.
// Work in the background gives way to all else that wants the processors.
func (k *Keeper) unlinkAll(v *vat.Vat, batch []choice, background bool) (outcomes []error, indexed []string) {
	outcomes = make([]error, len(batch))
	paths := make([]string, len(batch))
	for i := range batch {
		paths[i] = batch[i].Path
	}
	unmute, shares := k.watcher.Mute(paths), shareOut(batch)
	todo, done := make(chan []int, len(shares)), make(chan []int, len(shares))
	for _, share := range shares {
		todo <- share
	}
	close(todo)
	count := min(len(shares), 2*runtime.NumCPU(), 8)
	if background {
		addProcs(count)
		defer addProcs(-count)
	}
	var workers sync.WaitGroup
	defer workers.Wait() // until they have let go of the disk
	for range count {
		own, err := v.Clone()
		workers.Go(func() {
			if err == nil {
				defer own.Close()
			}
			if background {
				giveWay()
			}
			for share := range todo {
				for _, i := range share {
					if outcomes[i] = err; err == nil {
						_, outcomes[i] = own.Remove(batch[i].victim)
						k.beat()
					}
				}
				done <- share
			}
		})
	}
	var spared []string
	for left := len(batch); left > 0; {
		select {
		case r := <-k.incoming:
			k.serveAside(v, r)
		case share := <-done:
			for _, i := range share {
				if left--; outcomes[i] == nil {
					indexed = append(indexed, paths[i])
				} else {
					spared = append(spared, paths[i])
				}
			}
		}
		// The intent stays, so a crash still gets them logged. After an error the caller's commit tries again.
		if len(indexed) >= unindexShare && left >= minBatch && k.unindex(store.Deletion{Paths: indexed}) == nil {
			indexed = indexed[:0]
		}
	}
	unmute(spared)
	return outcomes, indexed
}

// shareOut cuts a batch into lists of its indexes. They go by directory, so that
// each is opened once and workers seldom share one, and then by inode, which is
// the order of the disk's own tables.
func shareOut(batch []choice) (shares [][]int) {
	dirs, order := make([]string, len(batch)), make([]int, len(batch))
	for i := range batch {
		dirs[i], _ = vat.Split(batch[i].Path)
		order[i] = i
	}
	slices.SortFunc(order, func(a, b int) int {
		return cmp.Or(strings.Compare(dirs[a], dirs[b]), cmp.Compare(batch[a].victim.Inode, batch[b].victim.Inode))
	})
	for len(order) > 0 {
		n := min(unlinkShare, len(order))
		for n < min(8*unlinkShare, len(order)) && dirs[order[n]] == dirs[order[n-1]] {
			n++
		}
		shares, order = append(shares, order[:n]), order[n:]
	}
	return shares
}
