package daemon

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/policy/placement"
)

const threeVats = `
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "10MiB"
labels = ["ssd"]

[[vat]]
name = "b"
path = "$DIR/b"
capacity = "20MiB"

[[vat]]
name = "c"
path = "$DIR/c"
capacity = "50MiB"

[[class]]
name = "logs"
curve = { shape = "exponential", initial = 50, half_life = "1d" }

[[class]]
name = "fast"
requires = ["ssd"]
curve = { shape = "constant", initial = 70 }

[[class]]
name = "tape"
requires = ["tape"]
curve = { shape = "constant", initial = 70 }
`

func (b *bench) put(class, name, data string) (api.Stored, error) {
	return b.Put(b.ctx, api.PutRequest{Class: class, Name: name, Size: int64(len(data))}, strings.NewReader(data))
}

func (b *bench) read(class, name string) (string, error) {
	object, err := b.Get(b.ctx, api.GetRequest{Class: class, Name: name})
	if err != nil {
		return "", err
	}
	defer object.Close()
	data, err := io.ReadAll(object)
	return string(data), err
}

func TestPlaceFollowsTheSharesAtEveryStep(t *testing.T) {
	b := startBench(t, threeVats)
	eventually(t, "there is a plan", func() bool { return b.node.planner.Plan() != nil })
	plan, err := b.Plan(b.ctx)
	must(t, err)
	placed, total := map[string]float64{}, 0.0
	for i := range 300 {
		size := int64(1+i*7%16) * 4 * kib
		at, err := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Size: size})
		must(t, err)
		placed[at.Vat], total = placed[at.Vat]+float64(size), total+float64(size)
		for vat, share := range plan.Shares["logs"] {
			if math.Abs(placed[vat]-share*total) > 2*64*kib {
				t.Fatalf("after %d writes %s has %g of %g bytes, with share %g", i+1, vat, placed[vat], total, share)
			}
		}
	}
	if got := b.vat("c").ReservedBytes; float64(got) != placed["c"] || got == 0 {
		t.Errorf("c has %d bytes reserved, and was promised %g", got, placed["c"])
	}
	if at, err := b.Place(b.ctx, api.PlaceRequest{Class: "fast"}); err != nil || at.Dir != b.path("a/fast") || !b.exists("a/fast") {
		t.Errorf("placed at %+v, %v", at, err)
	}
	if at, err := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Size: 30 * mib}); err != nil || at.Vat != "c" {
		t.Errorf("what only c can hold went to %+v, %v", at, err)
	}
	_, err = b.Place(b.ctx, api.PlaceRequest{Class: "tape"})
	wantError(t, err, api.CodeRefused, "no vat is acceptable")
	_, err = b.Place(b.ctx, api.PlaceRequest{Class: "nope"})
	wantError(t, err, api.CodeBadRequest, "no class")
}

func TestPlaceMakesRoomOnlyForWhatIsWorthIt(t *testing.T) {
	b := startBench(t, oneVat)
	b.fill("a/gold", 8)
	b.fill("a/logs", 2)
	b.settle()
	_, err := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Size: 300 * kib})
	wantError(t, err, api.CodeRefused, "would have to delete data worth 86 for data worth 60")
	_, err = b.Place(b.ctx, api.PlaceRequest{Class: "gold", Size: 900 * kib})
	wantError(t, err, api.CodeRefused, "reservations that are not yet written")
	if n := len(b.files("a")); n != 10 {
		t.Fatalf("refusals have left %d of 10 files", n)
	}
	log, err := b.Decisions(b.ctx, api.DecisionsRequest{Action: api.ActionRefused})
	if err != nil || len(log.Decisions) != 2 {
		t.Errorf("the log has %+v, %v", log, err)
	}

	at, err := b.Place(b.ctx, api.PlaceRequest{Class: "gold", Size: 300 * kib})
	must(t, err)
	b.wantFiles("a", "gold/1", "gold/2", "gold/3", "gold/4", "gold/5", "gold/6", "gold/7")
	must(t, os.WriteFile(at.Dir+"/new", make([]byte, 300*kib), 0o644))
	b.reclaim()
	if s := b.vat("a"); s.ReservedBytes != 0 || s.Files != 8 {
		t.Errorf("the write did not take its reservation's place: %+v", s)
	}
}

func TestPutIsWholeOrAbsent(t *testing.T) {
	b := startBench(t, threeVats)
	broken := io.MultiReader(bytes.NewReader(make([]byte, mib)), iotest.ErrReader(errors.New("unplugged")))
	for name, put := range map[string]struct {
		size int64
		data io.Reader
	}{"broken": {0, broken}, "short": {10, strings.NewReader("12345")}, "long": {3, strings.NewReader("12345")}} {
		if _, err := b.Put(b.ctx, api.PutRequest{Class: "logs", Name: name, Size: put.size}, put.data); err == nil {
			t.Errorf("%s data was acknowledged", name)
		}
	}
	eventually(t, "the room is given back", func() bool {
		return b.vat("a").ReservedBytes+b.vat("b").ReservedBytes+b.vat("c").ReservedBytes == 0
	})
	// A writer whose data breaks off returns before the node has noticed.
	eventually(t, "the drafts are gone", func() bool {
		drafts, err := filepath.Glob(b.path("*/.vatd/tmp/*"))
		return err == nil && len(drafts) == 0
	})
	for _, vat := range []string{"a", "b", "c"} {
		b.wantFiles(vat)
	}
}

func TestPutOverwritesOnlyWhenTold(t *testing.T) {
	b := startBench(t, threeVats)
	var wg sync.WaitGroup
	winners := make(chan string, 8)
	for i := range 8 {
		wg.Go(func() {
			if _, err := b.put("logs", "d/x", fmt.Sprint(i)); err == nil {
				winners <- fmt.Sprint(i)
			} else if !errors.Is(err, &api.Error{Code: api.CodeExists}) {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if got, err := b.read("logs", "d/x"); len(winners) != 1 || got != <-winners {
		t.Fatalf("read %q, %v", got, err)
	}
	replace := api.PutRequest{Class: "logs", Name: "d/x", Overwrite: true}
	_, err := b.Put(b.ctx, replace, strings.NewReader("new"))
	must(t, err)
	if got, _ := b.read("logs", "d/x"); got != "new" || len(b.files("a"))+len(b.files("b"))+len(b.files("c")) != 1 {
		t.Errorf("after overwriting, read %q", got)
	}
	_, err = b.Hold(b.ctx, api.HoldRequest{Path: "logs/d"})
	must(t, err)
	_, err = b.Put(b.ctx, replace, strings.NewReader("newer"))
	wantError(t, err, api.CodeRefused, "is held")
}

func TestPutDeletesExactlyItsOwnSize(t *testing.T) {
	b := startBench(t, oneVat)
	for i := range 60 {
		_, err := b.put("logs", fmt.Sprintf("%03d", i), strings.Repeat("x", 100*kib))
		must(t, err)
		if b.reclaim(); len(b.files("a")) != min(i+1, 10) {
			t.Fatalf("after %d puts there are %q", i+1, b.files("a"))
		}
	}
	_, err := b.read("logs", "000")
	wantError(t, err, api.CodeNotFound, "is gone: deleted at")
}

func TestPutsLeaveAnotherWritersRoomReserved(t *testing.T) {
	b := startBench(t, oneVat)
	_, err := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Size: 64 * kib})
	must(t, err)
	for i := range 8 { // each takes up a block, which is more than it writes
		_, err := b.put("logs", fmt.Sprint(i), "x")
		must(t, err)
	}
	if b.settle(); b.vat("a").ReservedBytes != 64*kib {
		t.Errorf("%d bytes are reserved, want %d", b.vat("a").ReservedBytes, 64*kib)
	}
}

func TestListPagesThroughEveryFileOnce(t *testing.T) {
	b := startBench(t, threeVats)
	for i := range 50 {
		b.write(fmt.Sprintf("%c/logs/d%d/f%d", 'a'+i%3, i%4, i), 1, 0)
	}
	b.write("a/stray", 1, 0)
	seen := map[api.Path]int{}
	for page, err := range b.List(b.ctx, api.ListRequest{Class: "logs", Limit: 7}) {
		must(t, err)
		for _, o := range page.Objects {
			seen[o.Name]++
		}
	}
	if len(seen) != 50 || seen["d1/f49"] != 1 {
		t.Errorf("listed %v", seen)
	}
}

func TestFailedEpochKeepsThePlan(t *testing.T) {
	b := startBench(t, threeVats)
	eventually(t, "there is a plan", func() bool { return b.node.planner.Plan() != nil })
	before, settings := b.node.planner.Plan(), b.node.planner.Settings(b.node.vats.Current().Config)
	settings.Alpha = math.NaN() // which no solver takes
	b.node.planner.Coordinator.Configure(settings)
	if _, err := b.RunEpoch(b.ctx); err == nil || b.node.planner.Plan() != before || !strings.Contains(b.logged(), "the last one stays in force") {
		t.Errorf("the epoch gave %v, and logged %s", err, b.logged())
	}
	_, err := b.put("logs", "x", "still placed")
	must(t, err)
}

func TestHoldOnADirectoryCoversVatsThatGetItLater(t *testing.T) {
	b := startBench(t, threeVats)
	b.write("a/logs/case/1", kib, day)
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "logs/csae/"})
	wantError(t, err, api.CodeNotFound, "there is no file or directory")
	_, err = b.Hold(b.ctx, api.HoldRequest{Path: "logs/case/"})
	must(t, err)
	b.restart()
	b.write("b/logs/case/2", kib, day)
	if r, err := b.Reclaim(b.ctx, api.ReclaimRequest{Free: 19 * mib, Vat: "b"}); err != nil || r.Files != 0 {
		t.Errorf("reclaimed %+v, %v", r, err)
	}
	_, err = b.Release(b.ctx, api.PathRequest{Path: "logs/case/"})
	must(t, err)
	if left, err := b.Pins(b.ctx); err != nil || len(left.Pins) != 0 {
		t.Errorf("the release has left %+v, %v", left, err)
	}
}

func TestNothingEmptiesAVatInVain(t *testing.T) {
	b := startBench(t, oneVat)
	b.fill("a/logs", 10)
	b.settle()
	if r, err := b.Reclaim(b.ctx, api.ReclaimRequest{Free: 10 << 30}); err != nil || r.Files != 0 || len(r.Problems) != 1 {
		t.Errorf("asked for more than there is, reclaim gave %+v, %v", r, err)
	}
	_, err := b.Put(b.ctx, api.PutRequest{Class: "gold", Name: "endless"}, io.LimitReader(rand.Reader, 8*mib))
	if b.reclaim(); err == nil || len(b.files("a")) < 5 {
		t.Errorf("a pipe that is too long gave %v, and left %q", err, b.files("a"))
	}
	if log, err := b.Decisions(b.ctx, api.DecisionsRequest{Action: api.ActionRefused}); err != nil || len(log.Decisions) != 1 {
		t.Errorf("the log has %+v, %v", log, err)
	}
}

func TestRoomIsUsedBeforeAnythingIsDeleted(t *testing.T) {
	b := startBench(t, threeVats)
	eventually(t, "there is a plan", func() bool { return b.node.planner.Plan() != nil })
	for range 30 { // unwritten, so that no epoch ends
		b.node.planner.Adopt(&cluster.Plan{Placement: placement.Plan{Shares: map[string]map[string]float64{"logs": {"a": 1}}}})
		_, err := b.Place(b.ctx, api.PlaceRequest{Class: "logs", Size: mib})
		must(t, err)
	}
	if got := b.vat("a").ReservedBytes; got != 9*mib {
		t.Errorf("the planned vat was promised %d bytes, want the 9 MiB that it has room for", got)
	}
}
