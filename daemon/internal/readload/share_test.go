package readload

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/stat/distuv"
)

// A program reads files of one class at random times.
type program struct {
	rate       float64 // reads a second
	size, cost float64 // of a file, and of a read to the disk
	open       bool    // it keeps one file open
	unseen     bool    // it causes no events
	from, to   int     // the seconds in which it runs; to 0 for no end
	ages       int     // if not 0, the second in which its files pass into a band of another column
	burst      int     // if not 0, it runs and rests for about so many seconds in turn
}

// simulate returns what each program read from the disk in the last half of the time, and what it was
// credited with. As in the daemon, events are gathered by the pause. In one sample of ten, the last pause's come late.
func simulate(seed uint64, seconds int, programs []program) (truth, credited []Flow) {
	random := rand.NewPCG(seed, 7)
	truth, credited = make([]Flow, len(programs)), make([]Flow, len(programs))
	guesses, resting := make([]guess, len(programs)), make([]bool, len(programs))
	var s sharer
	for second := range seconds {
		var read Flow
		var clues []clue
		var owners []int
		taken := 9 + min(second%10, 1)
		for i, p := range programs {
			if p.burst > 0 && rand.New(random).IntN(p.burst) == 0 {
				resting[i] = !resting[i]
			}
			for tenth := range 11 {
				if g := guesses[i]; tenth == taken && g != (guess{}) {
					kind := Kind{Class: string(rune('a' + i))}
					if p.ages > 0 && second >= p.ages {
						kind.Band = bandsPerColumn
					}
					clues, owners, guesses[i] = append(clues, clue{reader{Kind: kind}, g}), append(owners, i), guess{}
				}
				if tenth == 10 || second < p.from || p.to > 0 && second >= p.to || resting[i] {
					continue
				}
				n := distuv.Poisson{Lambda: p.rate / 10, Src: random}.Rand()
				f := Flow{n * min(p.cost, 1), n * p.cost}
				if read = read.Plus(f); second >= seconds/2 {
					truth[i] = truth[i].Plus(f)
				}
				if p.open && n > 0 {
					guesses[i].open = guesses[i].open.Plus(Flow{1, min(p.size/8, touchTypical)})
				} else if !p.unseen {
					guesses[i].closed = guesses[i].closed.Plus(Flow{n, n * p.size})
				}
			}
		}
		for k, part := range s.share(read, clues) {
			if second >= seconds/2 {
				credited[owners[k]] = credited[owners[k]].Plus(part)
			}
		}
	}
	return truth, credited
}

func TestReadsAreLaidAtTheRightDoor(t *testing.T) {
	const kib = 1 << 10
	cached, whole := program{rate: 120, size: mib}, program{rate: 5, size: mib, cost: mib}
	for name, c := range map[string]struct {
		programs []program
		slack    float64 // the mean error, as a share of all that the disk read
	}{
		"alone":                          {[]program{whole}, 0.1},
		"small reads of big files":       {[]program{{rate: 10, size: 64 * mib, cost: 4 * kib}, whole}, 0.15},
		"files that grow older":          {[]program{{rate: 10, size: 64 * mib, cost: 4 * kib, ages: 70}, {rate: 5, size: mib, cost: mib, ages: 70}}, 0.05},
		"cached beside uncached":         {[]program{cached, whole}, 0.15},
		"cached comes later":             {[]program{{rate: 120, size: mib, from: 70}, whole}, 0.15},
		"uncached comes later":           {[]program{cached, {rate: 5, size: mib, cost: mib, from: 70}}, 0.15},
		"cached beside no class":         {[]program{cached, {rate: 100, cost: 128 * kib, unseen: true}}, 0.15},
		"cached, then bursts":            {[]program{cached, {rate: 100, cost: mib, unseen: true, from: 20, burst: 3}}, 0.1},
		"uncached beside no class":       {[]program{whole, {rate: 40, cost: 128 * kib, unseen: true}}, 0.15},
		"a file kept open":               {[]program{{rate: 60, size: 1000 * mib, cost: 4 * kib, open: true}}, 0.02},
		"an open file beside cached":     {[]program{{rate: 60, size: 1000 * mib, cost: 64 * kib, open: true}, cached}, 0.15},
		"a hit rate that comes and goes": {[]program{{rate: 60, size: 1000 * mib, cost: 64 * kib, open: true, burst: 10}, whole}, 0.15},
		"three sizes":                    {[]program{{rate: 20, size: 9 * mib, cost: 64 * kib}, {rate: 10, size: 9 * mib, cost: 256 * kib}, whole}, 0.15},
	} {
		const seeds = 10
		var miss Flow
		for seed := range uint64(seeds) {
			truth, credited := simulate(seed, 120, c.programs)
			var all, given, wrong Flow
			for i, p := range c.programs {
				all, given = all.Plus(truth[i]), given.Plus(credited[i])
				if !p.unseen {
					wrong = wrong.Plus(Flow{math.Abs(credited[i].Requests - truth[i].Requests), math.Abs(credited[i].Bytes - truth[i].Bytes)})
				}
			}
			if given.Bytes > all.Bytes || given.Requests > all.Requests {
				t.Errorf("%s, seed %d: the classes got %v, and the disk read %v", name, seed, given, all)
			}
			miss = miss.Plus(Flow{wrong.Requests / all.Requests / seeds, wrong.Bytes / all.Bytes / seeds})
		}
		t.Logf("%s: %.0f%% of the bytes and %.0f%% of the requests are off", name, 100*miss.Bytes, 100*miss.Requests)
		if !(miss.Bytes <= c.slack && miss.Requests <= 2*c.slack) {
			t.Errorf("%s: want at most %.0f%% of the bytes", name, 100*c.slack)
		}
	}
}
