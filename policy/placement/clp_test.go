package placement

import (
	"bytes"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"
)

// rounds picks how many seeds a test runs.
func rounds(short, plain int) uint64 {
	switch {
	case os.Getenv("VATD_LONG") == "1":
		return uint64(20 * plain)
	case testing.Short():
		return uint64(short)
	}
	return uint64(plain)
}

func mediumState(seed uint64) State {
	return randomState(seed, 3+int(seed%5)*5, 2+int(seed%7)*8, 30)
}

func mustSolve(t *testing.T, s State) Plan {
	t.Helper()
	plan, err := Solve(t.Context(), s)
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func TestObjectiveMatchesCLP(t *testing.T) {
	if _, err := exec.LookPath("clp"); err != nil {
		t.Skip("needs clp, from Debian's coinor-clp")
	}
	path := filepath.Join(t.TempDir(), "state.mps")
	optimum := regexp.MustCompile(`Optimal objective (\S+)`)
	worst := 0.0
	for seed := range rounds(60, 600) {
		s := mediumState(seed)
		plan := mustSolve(t, s)
		var mps bytes.Buffer
		if err := WriteMPS(&mps, s); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, mps.Bytes(), 0o600); err != nil {
			t.Fatal(err)
		}
		// At its default tolerances CLP cannot see a megabyte beside ten petabytes.
		out, err := exec.CommandContext(t.Context(), "clp", path, "-primalT", "1e-11", "-dualT", "1e-11", "-dualsimplex").CombinedOutput()
		found := optimum.FindSubmatch(out)
		if err != nil || found == nil {
			t.Errorf("seed %d: clp: %v\n%s", seed, err, out)
			continue
		}
		want, err := strconv.ParseFloat(string(found[1]), 64)
		if err != nil {
			t.Fatal(err)
		}
		if plan.Objective == 0 && math.Abs(want) < 1e-12 {
			continue
		}
		miss := math.Abs(plan.Objective-want) / math.Abs(want)
		if worst = max(worst, miss); !(miss <= 1e-6) {
			t.Errorf("seed %d: objective %.10g with gap %.1g, clp has %.10g", seed, plan.Objective, plan.Gap, want)
		}
	}
	t.Logf("largest relative difference: %.2g", worst)
}
