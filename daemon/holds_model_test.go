package daemon

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
)

// A rotation renames files and directories among a few names, and knows the holds by inode alone.
// It removes nothing, so no inode is used twice.
type rotation struct {
	*bench
	rng  *rand.Rand
	held map[uint64]bool
}

// inodes maps each path below the class's directory to its inode.
func (r *rotation) inodes() map[string]uint64 {
	inodes := map[string]uint64{}
	must(r.t, filepath.Walk(r.path("a/logs"), func(path string, info fs.FileInfo, err error) error {
		if err == nil && path != r.path("a/logs") {
			inodes[strings.TrimPrefix(path, r.dir+"/")] = info.Sys().(*syscall.Stat_t).Ino
		}
		return err
	}))
	return inodes
}

func (r *rotation) heldByModel() (paths []string) {
	for path, inode := range r.inodes() {
		if r.held[inode] {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return paths
}

// rotate moves a chain of names up by one, as logrotate does, and reuses the first.
func (r *rotation) rotate(stem, inside string) {
	last := 0
	for r.exists(fmt.Sprint(stem, last)) {
		last++
	}
	for i := last; i > 0; i-- {
		r.renamePath(fmt.Sprint(stem, i-1), fmt.Sprint(stem, i))
	}
	r.write(stem+"0"+inside, kib, 0)
}

// pick names one of the first files or directories of the chains, which all exist.
func (r *rotation) pick(dir bool) string {
	name := fmt.Sprint("a/logs/d", r.rng.IntN(3))
	if dir {
		return name
	} else if r.rng.IntN(2) == 0 {
		return name + "/f0"
	}
	return fmt.Sprint("a/logs/f", r.rng.IntN(3))
}

func (r *rotation) shuffle() {
	switch choice := r.rng.IntN(5); choice {
	case 0:
		r.rotate("a/logs/f", "")
	case 1:
		r.rotate("a/logs/d", "/f0")
	case 2:
		r.rotate(r.pick(true)+"/f", "")
	default:
		if x, y := r.pick(choice == 3), r.pick(choice == 3); x != y {
			r.renamePath(x, "a/logs/swap")
			r.renamePath(y, x)
			r.renamePath("a/logs/swap", y)
		}
	}
}

func (r *rotation) toggleHold() {
	path := r.pick(r.rng.IntN(3) == 0)
	inode := r.inodes()[path]
	if r.held[inode] {
		r.releasePath(r.path(path))
	} else {
		r.holdForGood(r.path(path))
	}
	r.held[inode] = !r.held[inode]
}

// compare checks the holds, and that exactly the files outside them would be deleted.
func (r *rotation) compare(round int) {
	r.settle()
	held := r.heldByModel()
	if got := r.heldPaths(); !slices.Equal(got, held) {
		r.t.Fatalf("in round %d the holds are %q, and the model has %q", round, got, held)
	}
	s := r.vat("a")
	plan, err := r.Reclaim(r.ctx, api.ReclaimRequest{DryRun: true, Free: s.CapacityBytes - s.HeadroomBytes})
	must(r.t, err)
	var doomed []string
	for _, d := range plan.Deleted {
		doomed = append(doomed, strings.TrimPrefix(string(d.Path), r.dir+"/"))
	}
	slices.Sort(doomed)
	free := slices.DeleteFunc(r.files("a"), func(path string) bool {
		return slices.ContainsFunc(held, func(pin string) bool { return path == pin || strings.HasPrefix(path, pin+"/") })
	})
	if !slices.Equal(doomed, free) {
		r.t.Fatalf("in round %d, with %q held, %q would be deleted, and in the model %q", round, held, doomed, free)
	}
}

func TestHoldsStayWithTheirInodesThroughRandomRenames(t *testing.T) {
	seeds, rounds := uint64(3), 15
	if os.Getenv("VATD_LONG") != "" {
		seeds, rounds = 40, 40
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			r := &rotation{startBench(t, holdVats("a")+expiringLogs), rand.New(rand.NewPCG(seed, 0)), map[uint64]bool{}}
			for range 3 {
				r.rotate("a/logs/f", "")
				r.rotate("a/logs/d", "/f0")
			}
			for round := range rounds {
				r.toggleHold()
				down := r.rng.IntN(3) == 0
				if down {
					r.stop()
				}
				for range 1 + r.rng.IntN(6) {
					r.shuffle()
					if !down && r.rng.IntN(2) == 0 { // so that a turn runs beside the next renames
						r.node.vats.Current().Keepers[0].OfferHolds(pins.View{})
					}
				}
				if down {
					r.start()
				}
				r.compare(round)
			}
			r.wantNoLoss()
		})
	}
}
