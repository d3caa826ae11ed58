package daemon

import (
	"archive/zip"
	"errors"
	"flag"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/store"
)

var writeFixture = flag.String("write-fixture", "", "write a fixture of today's formats to this new file")

const fixtureConfig = `
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "1MiB"

[[vat]]
name = "b"
path = "$DIR/b"
capacity = "1MiB"

[[class]]
name = "logs"
curve = { points = [["0s", 60], ["100d", 10]] }

[[class]]
name = "gold"
curve = { shape = "constant", initial = 90 }
`

// makeFixture runs a node that stores something of every kind, and packs its folder.
func makeFixture(t *testing.T, path string) {
	b := startBench(t, fixtureConfig+`min_age = "1d"`)
	b.fill("a/logs", 3)
	b.write("a/logs/odd \xff\n", kib, 0)
	b.write("b/logs/moved", kib, 0)
	must(t, os.Link(b.path("a/logs/2"), b.path("a/logs/link")))
	_, held := b.Hold(b.ctx, api.HoldRequest{Path: "logs/odd \xff\n", Reason: "audit"})
	_, reclassed := b.Reclass(b.ctx, api.ReclassRequest{Path: "logs/1", Class: "gold"})
	_, reclaimed := b.Reclaim(b.ctx, api.ReclaimRequest{Vat: "a", Free: 700 * kib})
	_, drained := b.Drain(b.ctx, api.DrainRequest{Vat: "b"})
	eventually(t, "the file has moved", func() bool { return !b.exists("b/logs/moved") })
	_, admitted := b.Admit(b.ctx, api.AdmitRequest{Lease: (365 * day).Seconds(),
		Streams: []api.Stream{{Name: "cam", Class: "logs", Vat: "a", Rate: 1, ServiceMean: 0.001, Bound: 1}}})
	_, planned := b.RunEpoch(b.ctx)
	type calibration struct {
		api.Calibration
		Marker string `json:"marker"`
	}
	calibrated := store.NewTable[calibration](b.node.store, "calibrations").Put("a", calibration{api.Calibration{Vat: "a", Seek: 0.008, Bandwidth: 175e6}, b.node.vats.Current().Keepers[0].Status().ID})
	must(t, errors.Join(held, reclassed, reclaimed, drained, admitted, planned, calibrated))
	b.stop()

	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	must(t, err)
	archive := zip.NewWriter(file)
	for _, name := range append(b.files(""), "a/.vatd/marker", "a/.vatd/pins", "b/.vatd/marker") {
		data, readErr := os.ReadFile(b.path(name))
		w, err := archive.Create(name)
		must(t, errors.Join(readErr, err))
		_, err = w.Write(data)
		must(t, err)
	}
	must(t, errors.Join(archive.Close(), file.Close()))
}

func unpackFixture(t *testing.T, path string) *bench {
	archive, err := zip.OpenReader(path)
	must(t, err)
	defer archive.Close()
	b := newBench(t, fixtureConfig)
	for _, f := range archive.File { // not as an fs.FS, which takes only UTF-8 names
		must(t, os.MkdirAll(filepath.Dir(b.path(f.Name)), 0o755))
		r, err := f.Open()
		must(t, err)
		data, err := io.ReadAll(r)
		must(t, errors.Join(err, r.Close(), os.WriteFile(b.path(f.Name), data, 0o644)))
	}
	return b
}

// A fixture is never rewritten: it is what a release stored.
func TestEachFormatOpensWhole(t *testing.T) {
	if *writeFixture != "" {
		makeFixture(t, *writeFixture)
	}
	t.Run("1", func(t *testing.T) { checkFixture(t, "testdata/format1.zip", 0) })
	t.Run("2", func(t *testing.T) { checkFixture(t, "testdata/format2.zip", 1) })
}

func checkFixture(t *testing.T, path string, arrivals int) {
	b := unpackFixture(t, path)

	// The index first, before a scan can make up for anything.
	s, err := store.Open(b.path("state"))
	must(t, err)
	ix, err := s.Index("a")
	must(t, err)
	findings, err := s.Check()
	odd, _, getErr := ix.Get("logs/odd \xff\n")
	if totals := ix.Totals(); errors.Join(err, getErr, s.Trouble().Damage) != nil || len(findings) > 0 || totals.Files() != 5 || totals.Repeated != 100*kib || !odd.Held {
		t.Errorf("the index has %+v and %+v; the checker found %q (%v)", totals, odd, findings, err)
	}
	arrived, err := ix.ArrivedBy(store.Label{Class: "gold", JustArrived: true}, math.MaxInt64, math.MaxInt)
	if err != nil || len(arrived) != arrivals {
		t.Errorf("the files that had just arrived are %+v (%v)", arrived, err)
	}
	must(t, s.Close())

	b.start()
	pins, pinsErr := b.Pins(b.ctx)
	log, logErr := b.Decisions(b.ctx, api.DecisionsRequest{})
	history, historyErr := b.History(b.ctx, api.HistoryRequest{})
	plan, planErr := b.Plan(b.ctx)
	streams, streamsErr := b.Streams(b.ctx)
	moves, movesErr := b.Moves(b.ctx)
	must(t, errors.Join(pinsErr, logErr, historyErr, planErr, streamsErr, movesErr))
	model := b.node.devices.Model(b.node.vats.Current().Keepers[0])
	for what, kept := range map[string]bool{
		"holds":        len(pins.Pins) == 2 && pins.Pins[0].Class == "gold" && pins.Pins[1].Reason == "audit" && strings.HasSuffix(string(pins.Pins[1].Path), "\xff\n"),
		"decisions":    len(log.Decisions) == 2 && log.Decisions[0].Action == api.ActionMoved && log.Decisions[1].Bytes == 100*kib,
		"history":      slices.ContainsFunc(history.Epochs, func(e api.Epoch) bool { return len(e.Classes) > 0 && e.Classes[0].ArrivedBytes > 0 }),
		"plan":         plan.Epoch > 0 && plan.Shares["logs"]["a"] == 1,
		"streams":      len(streams.Streams) == 1 && streams.Streams[0].Bound == 1,
		"moves":        len(moves.Moves) == 1 && moves.Moves[0].From == "b",
		"drain":        b.vat("b").State == api.StateDraining,
		"calibrations": model != nil && model.Seek == 0.008,
	} {
		if !kept {
			t.Errorf("the fixture's %s did not come through", what)
		}
	}
}

func TestNewerFilesOnAVatCloseIt(t *testing.T) {
	for _, name := range []string{"marker", "pins", "notes"} {
		b := unpackFixture(t, "testdata/format1.zip")
		must(t, os.WriteFile(b.path("a/.vatd/"+name), []byte(`{"format":2,"more":true}`), 0o644))
		if s := b.start().vat("a"); s.State != api.StateFailed || !strings.Contains(s.Detail, "upgrade vatd") {
			t.Errorf("with a newer %s the vat is %s: %s", name, s.State, s.Detail)
		}
	}
}
