package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// A crowdClass is worth more at any age than those before it.
type crowdClass int

const (
	noClass crowdClass = iota
	classLogs
	classYoung // the one with a min_age
	classTin
	classGold
	classPlaced // only on drainedVat
)

func (c crowdClass) String() string {
	return [...]string{"other", "logs", "young", "tin", "gold", "placed"}[c]
}

const (
	crowdBlock       = 4 * kib
	crowdUnit        = 16 * kib // the size of most files
	crowdLargestFile = 2 * crowdUnit
	crowdMinAge      = time.Hour
	// crowdTTL is a reservation_ttl that does not hold up a drain for long.
	crowdTTL = 500 * time.Millisecond
	// crowdUnwrittenShare is the part of a small vat that the manual lets go for unwritten bytes.
	crowdUnwrittenShare = 3
	// drainedVat comes last, so that a call which asks the vats in order can miss a file on the move.
	drainedVat = "b"
)

// A crowdVat deletes once it has more than limit.
type crowdVat struct {
	name            string
	limit, headroom int64
}

var crowdVats = []crowdVat{{"a", 192 * crowdUnit, 24 * crowdUnit}, {drainedVat, 32 * crowdUnit, 12 * crowdUnit}}

func crowdVatNamed(name string) crowdVat {
	return crowdVats[slices.IndexFunc(crowdVats, func(v crowdVat) bool { return v.name == name })]
}

func crowdConfig(ttl time.Duration) string {
	text := fmt.Sprintf("reservation_ttl = %q\n[migration]\nmode = \"off\"\nmax_rate = \"1GiB/s\"\n", ttl)
	for _, v := range crowdVats {
		text += fmt.Sprintf("[[vat]]\nname = %q\npath = \"$DIR/%[1]s\"\ncapacity = \"%dKiB\"\nheadroom = \"%dKiB\"\n", v.name, (v.limit+v.headroom)/kib, v.headroom/kib)
	}
	more := map[crowdClass]string{classLogs: `match = ["unused-0"]`, classYoung: fmt.Sprintf("min_age = %q", crowdMinAge),
		classPlaced: fmt.Sprintf("vats = [%q]", drainedVat)}
	for class := classLogs; class <= classPlaced; class++ {
		text += fmt.Sprintf("[[class]]\nname = %q\ncurve = { points = [[\"0s\", %d], [\"1000d\", %d]] }\nexclude = [\"**/keep\"]\n%s\n", class, 18*class, 18*class-10, more[class])
	}
	return text
}

// A step is one thing that an actor does, over and over.
type step func(*actor)

// A cast is the actors of a run. The checks give every write under way the benefit of the doubt, so
// one careless writer would cover for another. Hence there is a cast for each kind, and one with all.
type cast struct {
	name string
	// The run ends when lead has taken so many steps, however slow the machine is.
	lead   step
	steps  int
	others []step
	// cheap is the percentage of old files of the class with a min_age, and tin that of tin. The rest is gold.
	cheap, tin int
	// cheapOpen has the cheap ones open for writing throughout.
	cheapOpen bool
	ttl       time.Duration // if not crowdTTL
	sizes     crowdSizes
	bundles   bool
}

var casts = []cast{
	{name: "careless", lead: puts(classGold), steps: 25, tin: 80, others: []step{puts(classTin), staysSilent, putsBelowAFile, overwrites, gets}},
	{name: "unwritten", lead: reserves(classGold), steps: 15, tin: 80, others: []step{reserves(classGold), pipesTooMuch, pipesTooMuch, puts(classGold)}},
	{name: "cheap-reservations", lead: puts(classGold), steps: 30, cheap: 30, tin: 30, others: []step{reserves(classYoung), reserves(classYoung), reloads}},
	{name: "open-files", lead: puts(classYoung), steps: 25, cheap: 50, cheapOpen: true, others: []step{puts(classYoung), puts(classYoung), reserves(classYoung)}},
	{name: "holds", lead: rotates, steps: 4, tin: 90, others: []step{puts(classGold), puts(classGold), holds, holds, keepsOpen, overwritesSlowly, overwritesSlowly, overwritesSlowly, gets}},
	{name: "overwrites", lead: holdsAnOverwrite, steps: 10, tin: 50, others: []step{holdsAnOverwrite, holdsAnOverwrite, holdsAnOverwrite, overwrites, overwrites, gets}},
	{name: "drain", lead: drains, steps: 1, tin: 90, others: []step{putsSlowly(classPlaced), putsSlowly(classPlaced), putsSlowly(classGold), putsSlowly(classGold),
		releasesOnTheMove, releasesOnTheMove, releasesOnTheMove, gets}},
	{name: "drain-and-place", lead: drains, steps: 1, tin: 90, ttl: time.Hour, others: []step{placesAndWrites, gets}},
	{name: "floor", lead: puts(classGold), steps: 20, tin: 50, sizes: crowdSizes{tinFloor: 96 * crowdUnit}, others: []step{puts(classGold), puts(classGold), gets}},
	{name: "cap", lead: puts(classGold), steps: 25, tin: 80, sizes: crowdSizes{goldCap: 64 * crowdUnit}, others: []step{puts(classGold), puts(classGold), gets}},
	{name: "bundles", lead: puts(classGold), steps: 25, tin: 80, bundles: true, others: []step{puts(classGold), holdsAMember, holdsAMember, opensAMember, opensAMember}},
	{name: "bundles-drained", lead: drains, steps: 1, tin: 80, bundles: true, others: []step{puts(classGold), holdsAMember, opensAMember}},
	{name: "all", lead: drains, steps: 1, cheap: 10, tin: 60, others: []step{puts(classYoung, classTin, classGold), putsSlowly(classGold), overwrites, overwrites, overwritesSlowly,
		staysSilent, pipesTooMuch, putsBelowAFile, reserves(classTin), holds, holdsAnOverwrite, releasesOnTheMove, rotates, keepsOpen, reloads, gets}},
}

// A crowd is a node, and what its actors share.
type crowd struct {
	*history
	b       *bench
	over    chan struct{} // closed when the lead is done
	holding sync.Map      // the paths that an actor holds
}

// An actor is one goroutine. The seed fixes its choices, but not how they interleave with those of others.
type actor struct {
	*crowd
	*rand.Rand
	id, steps int
}

// succeed reports whether a call that has no reason to fail did not.
func (c *crowd) succeed(err error) bool {
	if err != nil {
		c.complain("call", "%v", err)
	}
	return err == nil
}

// pause is an actor's slowness, on which no check relies. It reports whether the run goes on.
func (c *crowd) pause(d time.Duration) bool {
	select {
	case <-c.over:
		return false
	case <-time.After(d):
		return true
	}
}

func (a *actor) upTo(most time.Duration) time.Duration { return time.Duration(a.Int64N(int64(most))) }

func (a *actor) dawdle(most time.Duration) { a.pause(a.upTo(most)) }

// awaitTurns waits until the keepers have had n more turns, or the run is over.
func (c *crowd) awaitTurns(n int) {
	count := func() (turns int) {
		c.note(func(moment) { turns = len(c.turns) })
		return turns
	}
	for goal := count() + n; count() < goal && c.pause(4*time.Millisecond); {
		continue
	}
}

// turn makes a call that every keeper has to serve. Such calls bound when a deletion was decided on.
func (c *crowd) turn() {
	from := c.now()
	pins, err := c.b.Pins(c.b.ctx)
	if c.succeed(err) && len(pins.Missing) == 0 {
		c.note(func(now moment) { c.turns = append(c.turns, period{from, now}) })
	}
}

func (a *actor) newName(class crowdClass) string {
	return fmt.Sprintf("%v/%d-%d", class, a.id, a.steps)
}

func (a *actor) sharedName() string { return fmt.Sprint("tin/shared-", a.IntN(3)) }

// soonToGo picks among so many of the oldest tin files on a vat. If there is none, it waits a turn.
func (a *actor) soonToGo(vat string, among int) *residence {
	var oldest []*residence
	a.note(func(moment) {
		for _, r := range a.residences { // the first files are in order of age
			if r.vat == vat && r.class == classTin && r.fate == stillThere && r.size == crowdUnit && len(oldest) < among {
				oldest = append(oldest, r)
			}
		}
	})
	if len(oldest) == 0 {
		a.awaitTurns(1)
		return nil
	}
	return oldest[a.IntN(len(oldest))]
}

// fill fills a vat to its limit. Each directory has a file of no class, which also keeps it from being pruned.
func (c *crowd) fill(v crowdVat, with cast, random *rand.Rand) {
	left := v.limit
	add := func(path string, file crowdFile) {
		full, date := c.b.path(v.name+"/"+path), time.Now().Add(-file.age)
		if c.isBundle(file.class) {
			c.writeBundle(v.name, path, file)
		} else {
			must(c.t, errors.Join(os.WriteFile(full, versionData(0, file.size), 0o644), os.Chtimes(full, date, date)))
		}
		c.arrive(v.name, path, &file)
		left -= file.size
	}
	for class := noClass; class <= classPlaced; class++ {
		must(c.t, os.MkdirAll(c.b.path(v.name+"/"+class.String()), 0o755))
		add(class.String()+"/keep", crowdFile{size: crowdBlock, age: 900 * day})
	}
	add("young/new-"+v.name, crowdFile{classYoung, crowdUnit, time.Minute})
	for n := 0; left >= crowdUnit; n++ {
		class := classGold
		if roll := random.IntN(100); roll < with.cheap {
			class = classYoung
		} else if roll < with.cheap+with.tin {
			class = classTin
		}
		add(fmt.Sprintf("%v/%s%d", class, v.name, n), crowdFile{class, crowdUnit, time.Duration(500-n) * day})
	}
	for class := noClass; class <= classPlaced; class++ {
		c.watch(c.b.dir, v.name, class.String())
	}
}

// play runs the actors until the lead is done.
func (c *crowd) play(with cast, seed uint64) {
	var actors sync.WaitGroup
	for id, act := range append([]step{with.lead}, with.others...) {
		a := &actor{crowd: c, Rand: rand.New(rand.NewPCG(seed, uint64(id))), id: id}
		actors.Go(func() {
			for ; id == 0 && a.steps < with.steps || id > 0 && c.pause(0); a.steps++ {
				act(a)
			}
			if id == 0 {
				close(c.over)
			}
		})
	}
	for c.pause(10 * time.Millisecond) {
		c.turn()
	}
	actors.Wait()
}

// checkTheEnd compares the disks with the history once all is quiet, and looks for holds that linger.
func (c *crowd) checkTheEnd() {
	c.b.reclaim()
	c.turn()
	var known, written []string
	c.note(func(moment) {
		for _, r := range c.present {
			known = append(known, r.String())
			if r.from > 0 && r.class != classLogs && !c.isBundle(r.class) {
				written = append(written, r.path)
			}
			if len(c.copies(r.path)) > 1 {
				c.fault("one copy", "%v is on another vat too", r)
			}
		}
	})
	for _, path := range written {
		c.get(path)
	}
	var found []string
	for _, v := range crowdVats {
		found = append(found, c.wholeObjects(c.b.files(v.name))...)
	}
	c.note(func(moment) {
		for _, r := range c.present {
			if !slices.Contains(found, r.String()) {
				c.fault("history", "%v has gone unseen", r)
			}
		}
		for _, path := range found {
			if !slices.Contains(known, path) {
				c.fault("history", "%s has come unseen", path)
			}
		}
	})
	pins, err := c.b.Pins(c.b.ctx)
	must(c.t, err)
	for _, pin := range pins.Pins {
		c.complain("release", "%s is still held", pin.Path)
	}
}

func runCrowd(t *testing.T, with cast, seed uint64) {
	c := &crowd{history: newHistory(t), b: newBench(t, with.sizes.addTo(crowdConfig(cmp.Or(with.ttl, crowdTTL)))), over: make(chan struct{})}
	c.crowdSizes, c.bundles = with.sizes, with.bundles
	if with.bundles {
		c.b.text = addBundles(c.b.text)
	}
	for i, v := range crowdVats {
		c.fill(v, with, rand.New(rand.NewPCG(uint64(i), seed)))
	}
	c.b.mark().start()
	for _, r := range slices.Clone(c.residences) {
		if with.cheapOpen && r.vat == "a" && r.class == classYoung {
			defer c.open(r.path)()
		}
	}
	c.play(with, seed)
	c.checkTheEnd()
	c.note(func(moment) {
		c.judge()
		c.report()
	})
}

func (h *history) report() {
	for _, check := range slices.Sorted(maps.Keys(h.faults)) {
		found := h.faults[check]
		h.t.Errorf("check %q fails %d times: %s", check, len(found), strings.Join(found[:min(len(found), 3)], "; "))
	}
	fates := map[fate]int{}
	for _, r := range h.residences {
		fates[r.fate]++
	}
	h.t.Logf("%d writes, %d guards, %d reads, %d turns; %d files deleted, %d moved, %d overwritten", len(h.writes), len(h.guards), len(h.reads), len(h.turns),
		fates[unlinked], fates[leftToCopy], fates[overwritten])
}

// TestACrowdBreaksNoPromise runs each cast with one seed, or with 25 under VATD_LONG=1. VATD_SEED is the first.
func TestACrowdBreaksNoPromise(t *testing.T) {
	first, err := strconv.ParseUint(cmp.Or(os.Getenv("VATD_SEED"), "1"), 10, 64)
	must(t, err)
	seeds := uint64(1)
	if os.Getenv("VATD_LONG") != "" {
		seeds = 25
	}
	for seed := first; seed < first+seeds; seed++ {
		for _, with := range casts { // one at a time: the quicker the turns, the fewer the doubts
			t.Run(fmt.Sprint(with.name, "/", seed), func(t *testing.T) { runCrowd(t, with, seed) })
		}
	}
}
