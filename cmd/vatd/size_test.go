package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// The lines that size --live prints, pasted into the configuration, steer new data.
func TestSizeLiveAdviceCanBePasted(t *testing.T) {
	const config = `
[[vat]]
name = "fast"
path = "$DIR/fast"
capacity = "64MiB"
labels = ["ssd"]

[[vat]]
name = "slow"
path = "$DIR/slow"
capacity = "64MiB"
labels = ["hdd"]

[[class]]
name = "archive"
curve = { shape = "constant", initial = 50 }
%s

[[class]]
name = "index"
curve = { shape = "constant", initial = 50 }
%s
`
	n := rig.New(t, "a", fmt.Sprintf(config, "", "")).Start()
	// Only the size decides for the archive, and only the seeks for the index.
	devices := filepath.Join(n.Dir, "devices.toml")
	rig.Must(t, os.WriteFile(devices, []byte(`
[[device]]
name = "ssd"
seek = "1us"
bandwidth = "100GB/s"
capacity = "16KiB"
price = 10

[[device]]
name = "hdd"
seek = "1h"
bandwidth = "100GB/s"
capacity = "1GB"
price = 1
`), 0o600))
	if got := n.Ctl("size", "--live", "--devices", devices); got.Code != 1 {
		t.Errorf("with no data: %+v", got)
	}
	n.Stop()
	// Found by a scan, this file is no traffic.
	rig.Must(t, os.MkdirAll(filepath.Join(n.Dir, "fast", "archive"), 0o755))
	rig.Must(t, os.WriteFile(filepath.Join(n.Dir, "fast", "archive", "old"), make([]byte, 1<<20), 0o644))
	n.Start()
	if got := rig.Run(t, n.Command(bytes.NewReader(make([]byte, 100)), "put", "index", "a")); got.Code != 0 {
		t.Fatal(got)
	}

	var lines []string
	rig.Eventually(t, "a line for each class", func() bool {
		lines = regexp.MustCompile(`(?m)^requires = .*$`).FindAllString(n.Ctl("size", "--live", "--devices", devices).Stdout, -1)
		return len(lines) == 2
	})
	n.Stop()
	n.Configure(fmt.Sprintf(config, lines[0], lines[1]))
	n.Start()
	for class, want := range map[string]string{"archive": "slow", "index": "fast"} {
		for range 4 {
			if placed := rig.JSON[struct{ Vat string }](n, "place", class); placed.Vat != want {
				t.Errorf("%s went to %s", class, placed.Vat)
			}
		}
	}
}
