package indexer

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/clock"
	"github.com/vatd-project/vatd/daemon/internal/event"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// Describe makes the index's entry for a file.
func (x *Indexer) Describe(path string, info vat.Info) store.File {
	return x.describe(path, info, x.Clock.Read())
}

func (x *Indexer) describe(path string, info vat.Info, now clock.Saved) store.File {
	written, misdated := now.Written(info.Modified, info.Changed)
	if misdated && time.Since(x.warnedOfDates) > time.Hour {
		x.warnedOfDates = time.Now()
		event.Misdated.Log(x.Log, fmt.Sprintf("vat %s: %q, and perhaps others, is dated %s; such files are aged from when they appeared",
			x.Vat, path, time.Unix(0, info.Modified).UTC().Format(time.DateOnly)), event.Vat(x.Vat), slog.String("path", x.Root+"/"+path))
	}
	return store.File{Path: path, Label: x.Pins.Label(x.Config(), path), Written: written, Modified: info.Modified,
		Size: info.Size, Bytes: info.Bytes, Inode: info.Inode, Links: info.Links}
}
