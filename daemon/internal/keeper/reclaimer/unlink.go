package reclaimer

import (
	"cmp"
	"errors"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

const (
	// unlinkShare is the fewest files that are worth a worker, and that one takes at a time.
	// It takes more of one directory, up to maxUnlinkShare.
	unlinkShare, maxUnlinkShare = 64, 512
	// An unlink mostly waits for the disk, which more than a few at once do not speed up.
	workersPerProcessor, maxWorkers = 2, 8
	// unindexShare is how many unlinked files leave the index in one commit. Each
	// may be on a page of its own, and a commit keeps its pages in memory.
	unindexShare = 8192
)

// A permit lets one name be unlinked. Only Reclaimer.permit gives one.
type permit struct{ victim vat.Victim }

// permit asks rules.WhyKeep about a file. What only the disk can say, unlink finds out.
func (r *Reclaimer) permit(act rules.Act, f store.File, now time.Time) (permit, error) {
	known := r.describe(f, now)
	if why := rules.WhyKeep(act, known); why != 0 {
		return permit{}, errors.New(why.Sentences(known)[0])
	}
	return permit{r.victim(f, now)}, nil
}

func (r *Reclaimer) describe(f store.File, now time.Time) rules.File {
	known := rules.Indexed(r.Config(), f, now)
	known.Replacing = r.Ledger.Replacing(f.Path)
	known.InFloor = r.Sizes.InFloor(f)
	known.Filling = r.Ledger.Filling.Has(rules.KinshipOf(r.Config(), f.Path).Keys(f.Path))
	return known
}

func (r *Reclaimer) victim(f store.File, now time.Time) vat.Victim {
	quiet := now.Sub(time.Unix(0, cmp.Or(f.Arrived, f.Written))) // a date in its name says nothing of its writer
	return vat.Victim{Path: f.Path, Inode: f.Inode, Modified: f.Modified, Size: f.Size, BornBy: r.Indexer.BornBy(f),
		Settled: quiet >= r.Config().Node.Settle, NoLease: r.Gauge.Space().Shared, Exported: r.Indexer.Exported()}
}

// unlink is the one place where a managed file loses a name.
func (p permit) unlink(v *vat.Vat) (vat.Info, error) { return v.Remove(p.victim) }

// Examine gathers all that is known of a file, and what the disk says of it now, for rules.WhyKeep.
func (r *Reclaimer) Examine(v *vat.Vat, f store.File) (rules.File, vat.Info) {
	now := r.Clock.Now()
	known := r.describe(f, now)
	info, err := v.Removable(r.victim(f, now))
	known.DiskSays = err
	return known, info
}

// unlinkAll removes the files, several at a time if there are many, and returns
// each one's outcome. Meanwhile it takes them out of the index, but for the paths that it returns.
// Work in the background gives way to all else that wants the processors.
func (r *Reclaimer) unlinkAll(v *vat.Vat, batch []choice, background bool) (outcomes []error, indexed []string) {
	outcomes = make([]error, len(batch))
	paths := make([]string, len(batch))
	for i := range batch {
		paths[i] = batch[i].Path
	}
	unmute, shares := r.Indexer.Mute(paths), shareOut(batch)
	todo, done := make(chan []int, len(shares)), make(chan []int, len(shares))
	for _, share := range shares {
		todo <- share
	}
	close(todo)
	count := min(len(shares), workersPerProcessor*runtime.NumCPU(), maxWorkers)
	if background {
		// Go looks at its sockets only every 10 ms while all its processors are taken, however low the threads' priority.
		count = min(count, max(runtime.GOMAXPROCS(0)-1, 1))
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
					outcomes[i] = err
					if err == nil {
						_, outcomes[i] = batch[i].permit.unlink(own)
						r.Progress()
					}
				}
				done <- share
			}
		})
	}
	var spared []string
	for left := len(batch); left > 0; {
		select {
		case serve := <-r.Aside:
			v.Forget()
			serve(v)
		case share := <-done:
			left -= len(share)
			for _, i := range share {
				if outcomes[i] == nil {
					indexed = append(indexed, paths[i])
				} else {
					spared = append(spared, paths[i])
				}
			}
		}
		// The intent stays, so a crash still gets them logged. After an error the caller's commit tries again.
		if len(indexed) >= unindexShare && left >= minBatch && r.unindex(store.Deletion{Paths: indexed}) == nil {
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
		return cmp.Or(strings.Compare(dirs[a], dirs[b]), cmp.Compare(batch[a].permit.victim.Inode, batch[b].permit.victim.Inode))
	})
	for len(order) > 0 {
		n := min(unlinkShare, len(order))
		for n < min(maxUnlinkShare, len(order)) && dirs[order[n]] == dirs[order[n-1]] {
			n++
		}
		shares, order = append(shares, order[:n]), order[n:]
	}
	return shares
}
