package view

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/vatd-project/vatd/daemon/api"
)

func TestStatusFitsAndLosesNoColumn(t *testing.T) {
	s := api.Status{Node: "a", Leader: "b", Classes: []api.ClassStatus{{Name: strings.Repeat("class", 8), Files: 123_456_789, Bytes: 999 << 40, Reach: 1e6, WriteRate: 1e8}}}
	for _, name := range []string{"v", "disk1", "rack-12-shelf-3-disk-17"} {
		s.Vats = append(s.Vats, api.VatStatus{Name: name, Node: "storage-b", State: api.StateNeedsConfirm, Detail: strings.Repeat("some words ", 20),
			UsedBytes: 900 << 30, CapacityBytes: 1000 << 30, Files: 12_345_678, Waterline: 42, ReadLoad: 120e6, ReadLimit: 150e6, ReadSource: "vda+inotify+api"})
		for width := 60; width <= 140; width += 10 {
			var out strings.Builder
			Status(&out, s, width)
			for line := range strings.SplitSeq(out.String(), "\n") {
				if utf8.RuneCountInString(line) > width {
					t.Errorf("over %d columns: %s", width, line)
				}
			}
			for _, part := range []string{name, "90%", "900 GiB", "12,345,678", "42.0", "120 MB/s (80%)", "123,456,789", "counters"} {
				if !strings.Contains(out.String(), part) || strings.Contains(out.String(), "inotify") {
					t.Errorf("at %d columns, want %q and no jargon:\n%s", width, part, out.String())
				}
			}
		}
	}
}
