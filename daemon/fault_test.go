package daemon

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
	"github.com/vatd-project/vatd/daemon/internal/event"
)

// The fault_*_test.go files cause each failure of docs/failures.md. This one
// holds what they share.

const faultClasses = `
[[class]]
name = "gold"
curve = { points = [["0s", 90], ["1000d", 40]] }

[[class]]
name = "logs"
curve = { points = [["0s", 60], ["1000d", 10]] }
`

// faultVat is the section of a vat at $DIR/name.
func faultVat(name string, keys ...string) string {
	return fmt.Sprintf("\n[[vat]]\nname = %q\npath = \"$DIR/%s\"\n%s\n", name, name, strings.Join(keys, "\n"))
}

// faultTenFiles makes a vat hold ten files of 100 KiB.
const faultTenFiles = "capacity = \"1200KiB\"\nheadroom = \"200KiB\""

// allocate makes n files that take up size bytes each, dir/000 the oldest at n days.
func (b *bench) allocate(t *testing.T, dir string, n int, size int64) {
	t.Helper()
	must(t, os.MkdirAll(b.path(dir), 0o755))
	for i := range n {
		path := fmt.Sprintf("%s/%03d", dir, i)
		disktest.Allocate(t, b.path(path), size)
		b.date(path, time.Now().Add(-time.Duration(n-i)*day))
	}
}

func (b *bench) date(relative string, when time.Time) {
	b.t.Helper()
	must(b.t, os.Chtimes(b.path(relative), when, when))
}

func (b *bench) link(from, to string) {
	b.t.Helper()
	must(b.t, errors.Join(os.MkdirAll(filepath.Dir(b.path(to)), 0o755), os.Link(b.path(from), b.path(to))))
}

// alerted returns the message of an alert, or "" if it is not raised.
func (b *bench) alerted(kind event.Kind, vat string) string {
	alerts := b.node.alerts.Active()
	if i := slices.IndexFunc(alerts, func(a api.Alert) bool { return a.Event == kind.Name && a.Vat == vat }); i >= 0 {
		return alerts[i].Message
	}
	return ""
}

func (b *bench) awaitAlert(kind event.Kind, vat, part string) {
	b.t.Helper()
	eventually(b.t, fmt.Sprintf("alert %s says %q", kind.Name, part), func() bool {
		message := b.alerted(kind, vat)
		return message != "" && strings.Contains(message, part)
	})
}

func (b *bench) awaitNoAlert(kind event.Kind, vat string) {
	b.t.Helper()
	eventually(b.t, "alert "+kind.Name+" is over", func() bool { return b.alerted(kind, vat) == "" })
}

// awaitIndexed waits for a vat's count of files, and asks for no scan.
func (b *bench) awaitIndexed(vat string, files int64) {
	b.t.Helper()
	eventually(b.t, fmt.Sprintf("vat %s has %d files", vat, files), func() bool { return b.vat(vat).Files == files })
}

func (b *bench) wantCount(dir string, want int) {
	b.t.Helper()
	if got := b.files(dir); len(got) != want {
		b.t.Fatalf("%s has %d files, want %d; the status is %+v", dir, len(got), want, b.node.Status().Vats)
	}
}

func (b *bench) putZeros(class, name string, size int64) (api.Stored, error) {
	return b.Put(b.ctx, api.PutRequest{Class: class, Name: name, Size: size}, io.LimitReader(faultZeros{}, size))
}

type faultZeros struct{}

func (faultZeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// wantOnlyWritesTo checks that both ways of writing work, and use that vat alone.
func (b *bench) wantOnlyWritesTo(vat string) {
	b.t.Helper()
	for range 6 {
		placed, err := b.Place(b.ctx, api.PlaceRequest{Class: "gold"})
		must(b.t, err)
		stored, err := b.putZeros("gold", fmt.Sprint(time.Now().UnixNano()), kib)
		if must(b.t, err); placed.Vat != vat || stored.Vat != vat {
			b.t.Fatalf("placed on %s and stored on %s, want %s", placed.Vat, stored.Vat, vat)
		}
	}
}

func (b *bench) wantRefused(class string, size int64, part string) {
	b.t.Helper()
	_, err := b.Place(b.ctx, api.PlaceRequest{Class: class, Size: size})
	wantError(b.t, err, api.CodeRefused, part)
}

// free has each vat make room beyond its headroom.
func (b *bench) free(bytes int64) api.Reclaimed {
	b.t.Helper()
	r, err := b.Reclaim(b.ctx, api.ReclaimRequest{Free: bytes})
	must(b.t, err)
	return r
}

func (b *bench) holdPath(path string) {
	b.t.Helper()
	_, err := b.Hold(b.ctx, api.HoldRequest{Path: api.Path(path)})
	must(b.t, err)
}
