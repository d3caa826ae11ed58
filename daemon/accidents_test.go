package daemon

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

func TestAPreviewLeavesAnOverwriteItsOldVersion(t *testing.T) {
	b := startBench(t, goldAndTin)
	b.fill("a/gold", 36)
	b.settle()
	p := b.beginPut(api.PutRequest{Class: "gold", Name: "0", Overwrite: true}, 300*kib)
	eventually(t, "room has been made", func() bool { return !b.exists("a/gold/2") })
	_, err := b.Preview(b.ctx, api.PreviewRequest{Class: "gold", Name: "0", Overwrite: true})
	must(t, err)
	if e, err := b.Explain(b.ctx, api.PathRequest{Path: "gold/0"}); err != nil || !slices.Contains(e.Protected, "it is being overwritten") {
		t.Errorf("after a preview, the old version is explained as %+v (%v)", e, err)
	}
	must(t, p.finish(1))
}

func TestNewDataDoesNotSayYesToAChange(t *testing.T) {
	b := startBench(t, goldAndTin)
	b.fill("a/gold", 4)
	b.fill("a/tin", 10)
	b.settle()
	must(t, b.reload(`name = "gold"`, "name = \"gold\"\nmax_age = \"90m\""))
	b.awaitAlert(event.NeedsConfirm, "a", "class gold")
	_, err := b.putZeros("gold", "new", 1000*kib)
	must(t, err)
	b.restart()
	b.reclaim()
	b.wantCount("a/gold", 5)
	must(t, b.reload(`"90m"`, `"900d"`))
	b.awaitState("a", api.StateOK)
}

func TestAChangeThatRedatesAClassWaitsForAYes(t *testing.T) {
	b := startBench(t, goldAndTin+`max_age = "90d"`)
	b.fill("a/gold", 30)
	for i := range 4 {
		b.write(fmt.Sprint("a/tin/20010203-", i), 100*kib, day)
	}
	b.settle()
	must(t, b.reload(`max_age = "90d"`, "max_age = \"90d\"\nage_from = \"name\"\nname_time = \"%Y%m%d\""))
	b.settle()
	b.reclaim()
	b.wantCount("a/tin", 4)
	b.awaitAlert(event.NeedsConfirm, "a", "class tin")
}

func TestAMoveDoesNotSayYesToAChange(t *testing.T) {
	b := startBench(t, goldAndTin+"[[vat]]\nname = \"b\"\npath = \"$DIR/b\"\ncapacity = \"8MiB\"\n")
	b.fill("a/gold", 4)
	b.settle()
	must(t, b.reload(`name = "gold"`, "name = \"gold\"\nmax_age = \"90m\""))
	b.awaitState("a", api.StateNeedsConfirm)
	_, err := b.Drain(b.ctx, api.DrainRequest{Vat: "a"})
	must(t, err)
	eventually(t, "the drain has ended", func() bool {
		moves, err := b.Moves(b.ctx)
		return err == nil && !moves.Moves[0].End.IsZero()
	})
	b.reclaim()
	b.wantCount("a/gold", 4)
}

func TestASilentCheapPutGivesWayToDearerData(t *testing.T) {
	b := newBench(t, goldAndTin)
	b.patience.Free = 400 * time.Millisecond
	b.mark().fill("a/gold", 20)
	b.start()
	silent := b.beginPut(api.PutRequest{Class: "tin", Name: "silent", Size: 1500 * kib}, 1400*kib)
	awaitDraft := func(size int64) {
		eventually(t, fmt.Sprint("a draft has ", size, " bytes"), func() bool {
			drafts, err := os.ReadDir(b.path("a/.vatd/tmp"))
			must(t, err)
			return slices.ContainsFunc(drafts, func(d os.DirEntry) bool {
				info, err := d.Info()
				return err == nil && info.Size() == size
			})
		})
	}
	awaitDraft(1400 * kib)
	for i := range 16 {
		_, err := b.putZeros("gold", fmt.Sprint("new", i), 100*kib)
		must(t, err)
	}
	awaitDraft(0)
	wantError(t, silent.finish(100*kib), api.CodeRefused, "worth more has taken its room")
	b.reclaim()
	b.wantCount("a", 36)
}

func TestAPutIsWorthWhatTheDateInItsNameSays(t *testing.T) {
	b := startBench(t, goldAndTin+"age_from = \"name\"\nname_time = \"%Y%m%d\"")
	b.fill("a/tin", 36)
	b.settle()
	_, err := b.Preview(b.ctx, api.PreviewRequest{Class: "tin", Name: "20010203", Size: 900 * kib})
	wantError(t, err, api.CodeRefused, "for data worth 30")
	_, err = b.putZeros("tin", "20010203", 900*kib)
	wantError(t, err, api.CodeRefused, "for data worth 30")
	b.reclaim()
	b.wantCount("a/tin", 36)
	_, err = b.putZeros("tin", time.Now().Format("20060102"), 900*kib)
	must(t, err)
}

func TestAChangeThatRedatesAClassBelowAnotherWaitsForAYes(t *testing.T) {
	b := startBench(t, strings.Replace(goldAndTin, `["100d", 70]`, `["100d", 7]`, 1))
	b.fill("a/tin", 30)
	b.write("a/gold/20010203", 100*kib, day)
	b.settle()
	must(t, b.reload(`name = "gold"`, "name = \"gold\"\nage_from = \"name\"\nname_time = \"%Y%m%d\""))
	b.awaitAlert(event.NeedsConfirm, "a", "class gold")
}
