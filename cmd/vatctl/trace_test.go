package main

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"testing"
)

func TestTraceOfPublishedTraces(t *testing.T) {
	data := os.Getenv("VATD_TESTDATA")
	if data == "" {
		t.Skip("needs VATD_TESTDATA")
	}
	for name, want := range map[string]struct {
		requests, reads int64
		streams         int
		duration, p95   float64 // 0 if not published
	}{
		"msr-hm0.csv":    {1000, 508, 1, 127.23, 0.0055378},
		"msr-wdev1.csv":  {1055, 0, 1, 0, 0},
		"websearch1.spc": {24783, 24779, 6, 60.06, 0},
		"systor17.csv":   {999, 826, 1, 0, 0},
	} {
		for seek, bandwidth := range map[string]string{"8ms": "175MB/s", "100us": "500MB/s"} {
			var out bytes.Buffer
			root := newRoot()
			root.SetOut(&out)
			root.SetArgs([]string{"trace", "--json", "--replay", "--seek", seek, "--bandwidth", bandwidth, filepath.Join(data, "traces", name)})
			if err := root.ExecuteContext(t.Context()); err != nil {
				t.Fatal(err)
			}
			var got streamsFile
			if err := json.Unmarshal(out.Bytes(), &got); err != nil {
				t.Fatal(err)
			}
			if got.Requests != want.requests || got.Reads != want.reads || len(got.Streams) != want.streams ||
				want.duration > 0 && math.Abs(got.Duration-want.duration) > 0.005 ||
				want.p95 > 0 && math.Abs(*got.ResponseP95-want.p95) > 1e-10 {
				t.Errorf("%s: %s", name, &out)
			}
			for _, s := range got.Streams {
				// A refusal is right only where the replay shows an overload.
				if r := s.Replay; r.LowestBound == nil && r.P95 < 1 || r.LowestBound != nil && *r.LowestBound < r.P95 {
					t.Errorf("%s, stream %s, seek %s: promised %s, replayed %g s", name, s.Name, seek, lowestBoundText(r.LowestBound), r.P95)
				}
			}
		}
	}
}
