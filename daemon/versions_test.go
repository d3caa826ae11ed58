package daemon

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/route"
)

func (b *bench) putText(req api.PutRequest, text string) (api.Stored, error) {
	return b.Put(b.ctx, req, strings.NewReader(text))
}

func (b *bench) mustPutText(req api.PutRequest, text string) api.Stored {
	b.t.Helper()
	stored, err := b.putText(req, text)
	must(b.t, err)
	return stored
}

// ownAlert returns the message of one of the node's own alerts; "" if it has none of that name.
func (b *bench) ownAlert(name string) string {
	alerts := b.node.alerts.Active()
	if i := slices.IndexFunc(alerts, func(a api.Alert) bool { return a.Event == name }); i >= 0 {
		return alerts[i].Message
	}
	return ""
}

func (b *bench) awaitNoGaps() {
	b.t.Helper()
	eventually(b.t, "every gap is closed", func() bool {
		gaps, err := b.node.versions.Gaps.Latest(b.ctx)
		return err == nil && len(gaps) == 0
	})
}

// afterFileClockTick waits until the clock that dates files has moved on, which it does some hundred times a second.
func afterFileClockTick(t *testing.T) {
	start, probe := time.Now(), t.TempDir()+"/probe"
	eventually(t, "files get a later date", func() bool {
		must(t, os.WriteFile(probe, []byte("x"), 0o644))
		info, err := os.Stat(probe)
		return err == nil && info.ModTime().After(start)
	})
}

func TestClusterNeverServesASupersededCopy(t *testing.T) {
	a, b, c := startCluster(t, "")
	x, tomorrow := api.GetRequest{Class: "any", Name: "x"}, time.Now().Add(day)
	for _, name := range []string{"x", "aged", "untouched"} {
		a.mustPutText(api.PutRequest{Class: "any", Name: name, Local: true}, "old")
		must(t, os.Chtimes(a.path("v/any/"+name), tomorrow, tomorrow))
	}
	b.mustPutText(api.PutRequest{Class: "any", Name: "other", Local: true}, "other")
	c.mustPutText(api.PutRequest{Class: "any", Name: "third", Local: true}, "third")

	a.stop()
	for _, name := range []string{"x", "aged"} {
		b.mustPutText(api.PutRequest{Class: "any", Name: name, Overwrite: true, Local: true}, "new")
	}
	must(t, os.Remove(b.path("v/any/aged")))
	eventually(t, "b says what it alone knows", func() bool { return strings.Contains(b.ownAlert("puts-missed"), "2 puts that vat a1 missed") })
	b.stop()
	a.start()
	eventually(t, "a has joined", func() bool { s, _ := a.Status(a.ctx); return s.Degraded == "" && len(s.Vats) == 3 })
	for _, n := range []*bench{a, c} {
		for _, req := range []api.GetRequest{x, {Class: "any", Name: "x", Vat: "a1"}} {
			_, err := clusterGet(n, req)
			wantError(t, err, api.CodeUnavailable, "only vat b1 can tell")
		}
		clusterWant(n, "any", "third", []byte("third"))
		_, err := n.putText(api.PutRequest{Class: "any", Name: "x", Overwrite: true}, "rival")
		wantError(t, err, api.CodeUnavailable, "only vat b1 knows")
	}
	if got, err := clusterGet(c, api.GetRequest{Class: "any", Name: "x", AllowStale: true}); string(got) != "old" {
		t.Errorf("a reader that allows it got %q (%v)", got, err)
	}

	must(t, os.RemoveAll(b.path("state"))) // the notes are on the vat
	b.start()
	awaitWholeCluster(a, b, c)
	clusterWant(a, "any", "x", []byte("new"))
	_, err := clusterGet(a, api.GetRequest{Class: "any", Name: "aged"})
	wantError(t, err, api.CodeNotFound, "only an older version")
	eventually(t, "the last copy of a name stays, under an alert", func() bool {
		return strings.Contains(b.ownAlert("copies-unsettled"), `older version of "any/aged": the newer is gone`)
	})
	must(t, os.Remove(a.path("v/any/aged")))
	a.awaitNoGaps()
	if files := a.files("v"); !slices.Equal(files, []string{"v/any/untouched"}) {
		t.Errorf("a has %v", files)
	}
	if e, err := a.Explain(a.ctx, api.PathRequest{Path: api.Path(a.path("v/any/x"))}); err != nil || !strings.Contains(e.Decision.Reason, "overwrite on vat b1") {
		t.Errorf("explained as %+v (%v)", e, err)
	}
	eventually(t, "b keeps nothing of it", func() bool { return b.ownAlert("puts-missed") == "" && !b.exists("v/.vatd/notes") })
}

// A dropout is a lone node whose vat a goes away with files that its index does not have.
type dropout struct{ *bench }

func startDropout(t *testing.T) dropout {
	t.Parallel()
	return dropout{startBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+moveClasses+bundleClass)}
}

// unmountA stops the node, takes vat a away, and deletes the state, as if that were on the same disk.
func (d dropout) unmountA() {
	d.stop()
	must(d.t, os.Rename(d.path("a"), d.path("a.away")))
	must(d.t, os.RemoveAll(d.path("state")))
	d.start()
}

func (d dropout) remount(vat string) { must(d.t, os.Rename(d.path(vat+".away"), d.path(vat))) }

func TestSupersededCopyStaysOnlyWhereItMust(t *testing.T) {
	d := startDropout(t)
	names := []string{"plain", "held", "open", "rewritten", "backdated", "dir/renamed", "unasked"}
	for _, name := range append(names, "elsewhere/renamed") {
		d.write("a/gold/"+name, 10, time.Hour)
	}
	member := d.writeObject("1", 1)[0]
	_, err := d.Hold(d.ctx, api.HoldRequest{Path: "gold/held"})
	must(t, err)
	writer, err := os.OpenFile(d.path("a/gold/open"), os.O_WRONLY, 0)
	must(t, err)
	d.unmountA()
	for _, name := range names {
		d.mustPutText(api.PutRequest{Class: "gold", Name: name, Overwrite: name != "unasked"}, "new")
	}
	d.mustPutText(api.PutRequest{Class: "c", Name: strings.TrimPrefix(member, "c/"), Overwrite: true}, "new")
	afterFileClockTick(t)
	must(t, os.WriteFile(d.path("a.away/gold/rewritten"), []byte("newest"), 0o644))
	d.write("a.away/gold/backdated", 10, day)
	must(t, errors.Join(os.RemoveAll(d.path("a.away/gold/dir")), os.Rename(d.path("a.away/gold/elsewhere"), d.path("a.away/gold/dir"))))
	d.remount("a")

	eventually(t, "the alert counts those that stay", func() bool { return strings.HasPrefix(d.ownAlert("copies-unsettled"), "7 names") })
	for _, name := range names {
		if d.exists("a/gold/"+name) != (name != "plain") {
			t.Errorf("of %s, vat a has %v", name, d.files("a"))
		} else if name != "rewritten" {
			d.wantObject("gold", name, "new")
		}
	}
	_, err = clusterGet(d.bench, api.GetRequest{Class: "gold", Name: "rewritten"})
	wantError(t, err, api.CodeFailed, "cannot be known")
	if got, err := clusterGet(d.bench, api.GetRequest{Class: "gold", Name: "rewritten", Vat: "a", AllowStale: true}); string(got) != "newest" {
		t.Errorf("vat a's copy reads as %q (%v)", got, err)
	}
	must(t, os.Remove(d.path("b/gold/unasked")))
	_, err = clusterGet(d.bench, api.GetRequest{Class: "gold", Name: "unasked"})
	wantError(t, err, api.CodeNotFound, "only an older version")

	_, err = d.Release(d.ctx, api.PathRequest{Path: "gold/held"})
	must(t, errors.Join(err, writer.Close(), os.Remove(d.path("a/"+member))))
	for _, name := range names[3:] {
		d.mustPutText(api.PutRequest{Class: "gold", Name: name, Overwrite: true}, "chosen")
	}
	d.awaitNoGaps()
	for i, name := range names {
		d.wantObject("gold", name, map[bool]string{true: "new", false: "chosen"}[i < 3])
		if d.exists("a/gold/"+name) == d.exists("b/gold/"+name) {
			t.Errorf("%s is on both vats", name)
		}
	}
	eventually(t, "the alert ends", func() bool { return d.ownAlert("copies-unsettled") == "" })
}

func TestVatThatMissedAnOverwriteIsNotReadWithoutItsWitness(t *testing.T) {
	d := startDropout(t)
	d.write("a/gold/x", 10, time.Hour)
	d.unmountA()
	d.mustPutText(api.PutRequest{Class: "gold", Name: "x", Overwrite: true}, "new")
	d.stop()
	d.remount("a")
	must(t, os.Rename(d.path("b"), d.path("b.away")))
	d.start()
	_, err := clusterGet(d.bench, api.GetRequest{Class: "gold", Name: "x"})
	wantError(t, err, api.CodeUnavailable, "vat b")
	d.remount("b")
	d.awaitNoGaps()
	d.wantObject("gold", "x", "new")
	if d.exists("a/gold/x") {
		t.Error("the older copy is still there")
	}
}

// notes1.jsonl says that gold/x was overwritten on vat b, and that vat a keeps an older copy with a later date.
// It also has a note on gold/y that has ended, and a line that a crash has cut short.
func TestNotesOfFormat1AreRead(t *testing.T) {
	t.Parallel()
	b := newBench(t, moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+moveClasses).mark()
	notes, err := os.ReadFile("testdata/notes1.jsonl")
	must(t, errors.Join(err, os.WriteFile(b.path("b/.vatd/notes"), notes, 0o600)))
	for path, date := range map[string]int64{"b/gold/x": 1700000000, "a/gold/x": 1700000060} {
		b.write(path, 1, 0)
		must(t, errors.Join(os.WriteFile(b.path(path), []byte(path), 0o644), os.Chtimes(b.path(path), time.Time{}, time.Unix(date, 0))))
	}
	b.start().wantObject("gold", "x", "b/gold/x")
	eventually(t, "one note counts", func() bool { return strings.Contains(b.ownAlert("puts-missed"), "1 put that vat a missed") })

	// A drain may bring the older copy to the very vat that had the newer.
	must(t, os.Rename(b.path("a/gold/x"), b.path("b/gold/x")))
	_, err = clusterGet(b, api.GetRequest{Class: "gold", Name: "x"})
	wantError(t, err, api.CodeFailed, "cannot be known")
}

func TestNodeThatKnowsNoOtherDoesNotVouchForWhatItFinds(t *testing.T) {
	etcd, nodes := startNodes(t, 1, "")
	a := nodes[0]
	a.mustPutText(api.PutRequest{Class: "any", Name: "before"}, "before")
	a.stop()
	etcd.Stop()
	must(t, os.RemoveAll(a.path("state")))
	a.start()
	_, err := clusterGet(a, api.GetRequest{Class: "any", Name: "before"})
	wantError(t, err, api.CodeUnavailable, "only etcd knows the other nodes")
	_, err = a.putText(api.PutRequest{Class: "any", Name: "before", Overwrite: true}, "since")
	wantError(t, err, api.CodeUnavailable, "which other nodes there are")
	if stored := a.mustPutText(api.PutRequest{Class: "any", Name: "since"}, "since"); !slices.Equal(stored.Missing, []string{"etcd"}) {
		t.Errorf("stored as %+v", stored)
	}
	clusterWant(a, "any", "since", []byte("since"))
}

func TestNodeThatIsCutOffTakesPutsAndSaysWhomItMissed(t *testing.T) {
	w := newWires()
	_, nodes := startNodes(t, 2, "", w.plug)
	a, b, x := nodes[0], nodes[1], api.PutRequest{Class: "any", Name: "x", Local: true}
	a.mustPutText(x, "old")
	afterFileClockTick(t)
	w.partition(func(from, to string) bool { return from == "b" || to == "b" })
	if stored := b.mustPutText(x, "new"); !slices.Equal(stored.Missing, []string{"node a", "etcd"}) {
		t.Errorf("stored as %+v", stored)
	}
	w.partition(isolating())
	eventually(t, "the second copy is reported", func() bool { return strings.Contains(b.ownAlert("copies-unsettled"), "without --overwrite") })
	eventually(t, "the later put counts", func() bool {
		got, _ := clusterGet(a, api.GetRequest{Class: "any", Name: "x"})
		return string(got) == "new"
	})
	if !a.exists("v/any/x") {
		t.Error("a put that did not ask to overwrite has cost the older file")
	}
}

func TestOverwriteWhoseAnswerWasLostIsNeverTakenBack(t *testing.T) {
	w := newWires()
	_, nodes := startNodes(t, 3, "", w.plug)
	a, c, x := nodes[0], nodes[2], api.GetRequest{Class: "far", Name: "x"}
	readsNew := func() bool { got, _ := clusterGet(a, x); return string(got) == "new" }
	c.mustPutText(api.PutRequest{Class: "far", Name: "x", Local: true}, "old")
	w.partition(isolating("c"))
	w.loseAnswers(true)
	_, err := a.putText(api.PutRequest{Class: "far", Name: "x", Overwrite: true}, "new")
	if err == nil || route.HasCode(err, api.CodeUnavailable) {
		t.Fatalf("want an error that no client repeats by itself, got %v", err)
	}
	w.loseAnswers(false)
	eventually(t, "the new version is read", readsNew)

	w.partition(isolating("b"))
	eventually(t, "the old version is refused", func() bool {
		got, err := clusterGet(a, x)
		if err == nil {
			t.Fatalf("read %q", got)
		}
		return strings.Contains(err.Error(), "broke off")
	})
	w.partition(isolating())
	eventually(t, "the new version is read again", readsNew)
	eventually(t, "the other is reported", func() bool { return a.ownAlert("copies-unsettled") != "" })
	if !c.exists("v/far/x") {
		t.Error("a put that was never acknowledged has cost the older file")
	}
}
