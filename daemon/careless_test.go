package daemon

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

// goldAndTin has a vat that holds 36 files of 100 KiB before it deletes.
const goldAndTin = `
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "4000KiB"
headroom = "400KiB"

[[class]]
name = "gold"
curve = { points = [["0s", 90], ["100d", 70]] }

[[class]]
name = "tin"
curve = { points = [["0s", 50], ["100d", 30]] }
`

// A slowPut is a put whose data the test hands over piece by piece.
type slowPut struct {
	*io.PipeWriter
	done chan error
}

// beginPut returns once the daemon has taken the first bytes.
func (b *bench) beginPut(req api.PutRequest, first int) slowPut {
	b.t.Helper()
	data, pipe := io.Pipe()
	p := slowPut{pipe, make(chan error, 1)}
	go func() {
		_, err := b.Put(b.ctx, req, data)
		p.done <- err
		data.CloseWithError(err)
	}()
	_, err := pipe.Write(make([]byte, first))
	must(b.t, err)
	return p
}

func (p slowPut) finish(rest int) error {
	_, _ = p.Write(make([]byte, rest)) // a refusal shows in the put's own error
	return errors.Join(p.Close(), <-p.done)
}

func (b *bench) keepOpen(relative string) {
	b.t.Helper()
	file, err := os.OpenFile(b.path(relative), os.O_WRONLY, 0)
	must(b.t, err)
	b.t.Cleanup(func() { must(b.t, file.Close()) })
}

func TestAPutCostsOnlyWhatItHasSent(t *testing.T) {
	b := startBench(t, goldAndTin)
	b.fill("a/tin", 35)
	b.write("a/gold/report", 100*kib, day)
	b.settle()
	_, err := b.putZeros("gold", "report/below-a-file", 3000*kib)
	wantError(t, err, api.CodeBadRequest, "not a plain directory")
	b.reclaim()
	b.wantCount("a/tin", 35)

	silent := b.beginPut(api.PutRequest{Class: "gold", Name: "silent", Size: 3000 * kib}, 1)
	if _, err := b.putZeros("gold", "other", 100*kib); err != nil {
		t.Errorf("beside a silent put, another got %v", err)
	}
	_, err = b.putZeros("gold", "rival", 3000*kib)
	wantError(t, err, api.CodeRefused, "")
	silent.CloseWithError(io.ErrUnexpectedEOF)
	if err := <-silent.done; err == nil {
		t.Error("a put that broke off was stored")
	}
	b.reclaim()
	if left := len(b.files("a/tin")); left < 33 {
		t.Errorf("%d of 35 files are left, after 100 KiB and a byte were sent", left)
	}
}

func TestPipesAndReservationsShareOneBound(t *testing.T) {
	b := startBench(t, goldAndTin)
	b.fill("a/tin", 36)
	b.settle()
	var writers sync.WaitGroup
	for i := range 8 {
		writers.Go(func() {
			_, _ = b.Place(b.ctx, api.PlaceRequest{Class: "gold", Size: 100 * kib}) // some are refused
			if _, err := b.Put(b.ctx, api.PutRequest{Class: "gold", Name: fmt.Sprint(i)}, io.LimitReader(faultZeros{}, 8*mib)); err == nil {
				t.Error("a pipe of twice the vat was stored")
			}
		})
	}
	writers.Wait()
	b.reclaim()
	if left := len(b.files("a/tin")); left < 24 {
		t.Errorf("%d of 36 files are left, where a third may go", left)
	}
}

func TestAReservationCostsNothingDearerLater(t *testing.T) {
	b := startBench(t, goldAndTin)
	_, err := b.Place(b.ctx, api.PlaceRequest{Class: "tin", Size: 3500 * kib})
	must(t, err)
	for i := range 36 {
		_, err := b.putZeros("gold", fmt.Sprint(i), 100*kib)
		must(t, err)
	}
	b.reclaim()
	b.wantCount("a/gold", 36)
}

func TestOpenFilesAreNoRoom(t *testing.T) {
	// With many files the counts are trusted at first, and the put must still cost nothing dearer.
	for _, open := range []int{1, 100} {
		b := newBench(t, goldAndTin+`min_age = "1h"`)
		must(t, os.MkdirAll(b.path("a/.vatd"), 0o755))
		b.fill("a/gold", 28)
		for i := range open {
			b.write(fmt.Sprint("a/tin/", i), 800*kib/open, day)
			b.keepOpen(fmt.Sprint("a/tin/", i))
		}
		b.mark().start()
		if _, err := b.putZeros("tin", "new", 300*kib); open == 1 {
			wantError(t, err, api.CodeRefused, "would have to delete data worth")
		}
		b.reclaim()
		b.wantCount("a/gold", 28)
	}
}

func TestARunawayOpenFileIsLikeForeignData(t *testing.T) {
	for _, minAge := range []string{"", `min_age = "1h"`} {
		b := startBench(t, goldAndTin+minAge)
		b.fill("a/gold", 36)
		b.settle()
		log, err := os.Create(b.path("a/.vatd/log"))
		must(t, err)
		_, err = log.Write(make([]byte, 1000*kib))
		must(t, errors.Join(err, os.Mkdir(b.path("a/tin"), 0o755), os.Rename(log.Name(), b.path("a/tin/log"))))
		b.reclaim()
		b.wantCount("a/gold", 26)

		_, err = log.Write(make([]byte, 4000*kib))
		must(t, err)
		b.awaitState("a", api.StateCrowded)
		b.awaitAlert(event.OpenFiles, "a", "tin/log")
		if left := len(b.files("a/gold")); left < 3 {
			t.Errorf("with %q, %d files are left, where a tenth of the vat must stay", minAge, left)
		}
		must(t, errors.Join(log.Close(), os.Remove(b.path("a/tin/log"))))
		eventually(t, "the vat is well again", func() bool { return b.vat("a").State == api.StateOK && len(b.node.alerts.Active()) == 0 })
	}
}

func TestPreviewNamesWhatTheWriteThenDeletes(t *testing.T) {
	b := startBench(t, goldAndTin)
	b.fill("a/gold", 34)
	b.fill("a/tin", 2)
	b.settle()
	_, err := b.Preview(b.ctx, api.PreviewRequest{Class: "tin", Size: 300 * kib})
	wantError(t, err, api.CodeRefused, "would have to delete data worth")
	_, err = b.Preview(b.ctx, api.PreviewRequest{Class: "gold", Name: "0"})
	wantError(t, err, api.CodeExists, "--overwrite")
	p, err := b.Preview(b.ctx, api.PreviewRequest{Class: "gold", Name: "0", Overwrite: true, Size: 300 * kib})
	must(t, err)
	log, err := b.Decisions(b.ctx, api.DecisionsRequest{})
	b.reclaim()
	if s := b.vat("a"); err != nil || len(log.Decisions) != 0 || s.Files != 36 || s.ReservedBytes != 0 || !p.Replaces || p.Files != 3 {
		t.Fatalf("previews gave %+v, and left %+v and the log %+v (%v)", p, s, log, err)
	}
	_, err = b.Put(b.ctx, api.PutRequest{Class: "gold", Name: "0", Overwrite: true, Size: 300 * kib}, io.LimitReader(faultZeros{}, 300*kib))
	must(t, err)
	b.reclaim()
	for _, path := range append(b.files("a"), "a/tin/0", "a/tin/1") {
		named := slices.ContainsFunc(p.Deleted, func(d api.Decision) bool { return string(d.Path) == b.path(path) })
		if !named && !b.exists(path) || strings.HasPrefix(path, "a/tin") && !named {
			t.Errorf("the preview has %+v, and is wrong about %s", p.Deleted, path)
		}
	}
	if n := len(b.files("a")); n < 33 {
		t.Errorf("%d files are left, and the preview named 3 of 36", n)
	}
}

func TestAnOverwriteKeepsTheOldVersionUntilItPublishes(t *testing.T) {
	b := startBench(t, goldAndTin)
	b.fill("a/gold", 36)
	b.settle()
	p := b.beginPut(api.PutRequest{Class: "gold", Name: "0", Overwrite: true}, 300*kib)
	eventually(t, "room has been made", func() bool { return !b.exists("a/gold/2") })
	if e, err := b.Explain(b.ctx, api.PathRequest{Path: "gold/0"}); err != nil || !slices.Contains(e.Protected, "it is being overwritten") {
		t.Errorf("the oldest file, under an overwrite, is explained as %+v (%v)", e, err)
	}
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: "gold/0"})
	must(t, err)
	wantError(t, p.finish(1), api.CodeRefused, "it is held")
	if data, err := b.read("gold", "0"); err != nil || data != strings.Repeat("x", 100*kib) {
		t.Errorf("the held version is now %d bytes (%v)", len(data), err)
	}
}

func TestADrainEndsOnlyWhenNothingMoreCanLand(t *testing.T) {
	b := startBench(t, goldAndTin)
	pipe := b.beginPut(api.PutRequest{Class: "gold", Name: "pipe"}, 10*kib)
	sized := b.beginPut(api.PutRequest{Class: "gold", Name: "sized", Size: 900 * kib}, 10*kib)
	at, err := b.Place(b.ctx, api.PlaceRequest{Class: "tin"})
	must(t, err)
	b.text += "[[vat]]\nname = \"b\"\npath = \"$DIR/b\"\ncapacity = \"8MiB\"\n"
	must(t, b.mark().reload("", ""))
	_, err = b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
	must(t, err)
	drain := func() api.Move {
		moves, err := b.Moves(b.ctx)
		must(t, err)
		return moves.Moves[0]
	}
	eventually(t, "the drain waits for the writer", func() bool { return strings.Contains(drain().Detail, "place has sent there") })
	must(t, os.WriteFile(at.Dir+"/late", []byte("x"), 0o644))
	eventually(t, "the drain is done", func() bool { return drain().State == api.MoveDone })

	must(t, errors.Join(pipe.finish(0), sized.finish(890*kib)))
	b.wantCount("a", 0)
	b.wantFiles("b", "gold/pipe", "gold/sized", "tin/late")
	if data, err := b.read("gold", "sized"); err != nil || len(data) != 900*kib {
		t.Errorf("the put that changed its vat has %d bytes (%v)", len(data), err)
	}
}

func TestADrainDeletesNothingForACheaperReservation(t *testing.T) {
	b := startBench(t, goldAndTin+"vats = [\"b\"]\n[[vat]]\nname = \"b\"\npath = \"$DIR/b\"\ncapacity = \"4000KiB\"\nheadroom = \"400KiB\"\n")
	b.fill("a/gold", 30)
	_, err := b.Place(b.ctx, api.PlaceRequest{Class: "tin", Size: 3000 * kib})
	must(t, err)
	_, err = b.Drain(b.ctx, api.DrainRequest{Vat: "a", Delete: true})
	must(t, err)
	eventually(t, "the vat is empty", func() bool { return len(b.files("a")) == 0 })
	b.reclaim()
	b.wantCount("b/gold", 30)
}

func TestAChangeThatCostsOneClassWaitsForAYes(t *testing.T) {
	for name, edit := range map[string][2]string{
		"max_age": {`name = "gold"`, "name = \"gold\"\nmax_age = \"90m\""},
		"curve":   {`["100d", 70]`, `["10m", 7]`},
		"rename":  {`name = "gold"`, `name = "gilt"`},
	} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(name, restart), func(t *testing.T) {
				b := startBench(t, goldAndTin+`match = ["**"]`)
				b.fill("a/gold", 4)
				b.fill("a/tin", 32)
				b.settle()
				if restart {
					b.text = strings.Replace(b.text, edit[0], edit[1], 1)
					b.restart()
				} else {
					must(t, b.reload(edit[0], edit[1]))
				}
				b.awaitAlert(event.NeedsConfirm, "a", "class gold")
				b.wantRefused("tin", 100*kib, "needs-confirm")
				b.restart()
				b.reclaim()
				b.wantCount("a", 36)
				must(t, b.Confirm(b.ctx, api.ConfirmRequest{Vat: "a"}))
				b.restart()
				b.awaitState("a", api.StateOK)
			})
		}
	}
}
