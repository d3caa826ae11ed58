package reclaimer

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/daemon/internal/rules"
	"github.com/vatd-project/vatd/store"
)

// summaryInterval spaces a vat's log entries about deletions, however many
// there are. Each single one is in the decision log.
const summaryInterval = 10 * time.Second

type tally struct {
	files, bytes, expired, capped int64
	highest                       float64 // the value of those deleted for room
	dirs                          int64
}

func (t *tally) count(d store.Decision) {
	t.files, t.bytes = t.files+1, t.bytes+d.Bytes
	if d.Action == string(api.ActionExpired) {
		t.expired++
	} else if !rules.ForRoom(d) {
		t.capped++
	} else {
		t.highest = max(t.highest, d.Value)
	}
}

// Total is what has been deleted since the start.
func (r *Reclaimer) Total() (files, bytes int64) { return r.total.files, r.total.bytes }

// Summarize logs the deletions since the last summary, if it is time or final.
func (r *Reclaimer) Summarize(final bool) {
	t := r.unlogged
	if t.files == 0 || !final && time.Since(r.lastSummary) < summaryInterval {
		return
	}
	r.unlogged, r.lastSummary = tally{}, time.Now()
	message := fmt.Sprintf("vat %s: deleted %s (%s)", r.Vat, english.Plural(int(t.files), "file", ""), rules.Size(t.bytes))
	if t.expired+t.capped < t.files {
		message += fmt.Sprintf(", for room up to a value of %.3g", t.highest)
	}
	if t.capped > 0 {
		message += fmt.Sprintf(", %d past max_size or source_max_size", t.capped)
	}
	if t.expired > 0 {
		message += fmt.Sprintf(", %d at max_age", t.expired)
	}
	if t.dirs > 0 {
		message += ", and " + english.Plural(int(t.dirs), "emptied directory", "emptied directories")
	}
	event.Deleted.Log(r.Log, message,
		event.Vat(r.Vat), slog.Int64("files", t.files), slog.Int64("bytes", t.bytes), slog.Int64("expired_files", t.expired), slog.Float64("waterline", t.highest))
}
