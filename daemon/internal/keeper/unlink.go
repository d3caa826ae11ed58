package keeper

import (
	"cmp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/vatd-project/vatd/vat"
)

// unlinkShare is the fewest files that are worth a worker, and that one takes at a time.
const unlinkShare = 64

// unlinkAll removes the files, several at a time if there are many, and returns each one's outcome.
func (k *Keeper) unlinkAll(v *vat.Vat, batch []choice) []error {
	outcomes, paths := make([]error, len(batch)), make([]string, len(batch))
	for i := range batch {
		paths[i] = batch[i].Path
	}
	unmute := k.watcher.Mute(paths)
	shares := shareOut(batch)
	var taken atomic.Int64
	var wg sync.WaitGroup
	for range min(len(shares), 2*runtime.GOMAXPROCS(0), 8) {
		wg.Go(func() {
			own, err := v.Clone()
			if err == nil {
				defer own.Close()
			}
			for n := taken.Add(1); n <= int64(len(shares)); n = taken.Add(1) {
				for _, i := range shares[n-1] {
					if outcomes[i] = err; err == nil {
						_, outcomes[i] = own.Remove(batch[i].victim)
						k.beat()
					}
				}
			}
		})
	}
	done := make(chan struct{})
	go func() { wg.Wait(); close(done) }()
	k.serveAside(v, done)
	var spared []string
	for i, err := range outcomes {
		if err != nil {
			spared = append(spared, paths[i])
		}
	}
	unmute(spared)
	return outcomes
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
