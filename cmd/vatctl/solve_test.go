package main

import (
	"math"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/vatd-project/vatd/policy/placement"
)

const solveSample = `{"alpha": 0.5, "max_share_change": 0.25,
 "vats": [{"name": "v0", "capacity": 1e12, "read_limit": 1E+8, "write_limit": 5}],
 "classes": [{"name": "é", "incoming": 10.5, "value": 80, "read_rate": 1e-4, "vats": ["v0", "v1"]}, {"vats": []}],
 "stored": [{"vat": "v0", "class": "é", "value": 0, "bytes": 1000}, {}],
 "movement": {"limit": 3}, "previous_shares": {"é": {"v0": 1}}}`

// Whatever the quick reader accepts, encoding/json must read the same way.
func TestSolveScannerAgreesWithEncodingJSON(t *testing.T) {
	if _, ok := scanSolveState([]byte(solveSample)); !ok {
		t.Fatal("the quick reader turns down a plain state")
	}
	edits := rapid.SampledFrom([]string{"", " ", ",", ":", "0", "7", "-", "+", ".", "e", `"`, `\`, "{", "}", "[", "]", "null", "\x00", "\xff", "A"})
	rapid.Check(t, func(t *rapid.T) {
		for range 50 {
			at := rapid.IntRange(0, len(solveSample)).Draw(t, "at")
			end := min(at+rapid.IntRange(0, 2).Draw(t, "cut"), len(solveSample))
			text := []byte(solveSample[:at] + edits.Draw(t, "edit") + solveSample[end:])
			got, ok := scanSolveState(text)
			if want, err := parseSolveState("state.json", text); ok && (err != nil || !reflect.DeepEqual(got, want)) {
				t.Fatalf("%s\nquick: %+v\nencoding/json: %+v, %v", text, got, want, err)
			}
		}
	})
}

// The loads are level where 20 MB/s + share · 50 MB/s = (1 − share) · 50 MB/s.
func TestSolveLevelsTheReadsOfTheManualsExample(t *testing.T) {
	file, err := readSolveFile("../../docs/examples/state.json")
	if err != nil {
		t.Fatal(err)
	}
	for alpha, want := range map[float64]float64{solveDefaultAlpha: 0.3, 1: 1} {
		file.state.Alpha = alpha
		plan, err := placement.Solve(t.Context(), file.state)
		if got := plan.Shares["video"]["a"]; err != nil || math.Abs(got-want) > 1e-6 {
			t.Errorf("with α = %g vat a gets %g, want %g: %v", alpha, got, want, err)
		}
	}
}
