package main

import (
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/policy/placement"
)

// solveProcess is what running a program took.
type solveProcess struct {
	output    []byte
	cpu, wall time.Duration
	peakMB    float64
}

// runSolveProcess runs a program several times and keeps the least times.
func runSolveProcess(b *testing.B, times int, program string, args ...string) solveProcess {
	b.Helper()
	p := solveProcess{cpu: math.MaxInt64, wall: math.MaxInt64}
	for range times {
		cmd, start := exec.CommandContext(b.Context(), program, args...), time.Now()
		var err error
		if p.output, err = cmd.Output(); err != nil {
			b.Fatalf("%s %v: %v", program, args, err)
		}
		p.wall, p.cpu = min(p.wall, time.Since(start)), min(p.cpu, cmd.ProcessState.UserTime()+cmd.ProcessState.SystemTime())
		p.peakMB = float64(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss) / 1000
	}
	return p
}

// BenchmarkSolveBesideCLP times the whole process beside CLP's dual simplex on
// the exported LP. The large states come from a rule of thumb, because hundreds
// of solves would take too long. CLP is stopped on the largest after a minute,
// unless VATD_LONG=1; the ratio is then an upper bound, and named so.
func BenchmarkSolveBesideCLP(b *testing.B) {
	if _, err := exec.LookPath("clp"); err != nil {
		b.Skip("needs clp, from Debian's coinor-clp")
	}
	dir := b.TempDir()
	vatctl, state, mps := filepath.Join(dir, "vatctl"), filepath.Join(dir, "state.json"), filepath.Join(dir, "state.mps")
	runSolveProcess(b, 1, "go", "build", "-o", vatctl, ".")
	for _, size := range []struct {
		vats, classes, policy string
		times                 int
	}{{"20", "200", "lp", 20}, {"200", "2000", "min-intermediate", 1}, {"1000", "2000", "min-intermediate", 1}} {
		b.Run(size.vats+"x"+size.classes, func(b *testing.B) {
			runSolveProcess(b, 1, vatctl, "simulate", "placement", "--epochs", "200", "--state", state,
				"--vats", size.vats, "--classes", size.classes, "--policy", size.policy)
			text, err := os.ReadFile(state)
			if err != nil {
				b.Fatal(err)
			}
			input, _ := scanSolveState(text) // a failure shows as a different optimum
			if err := writeSolveMPS(mps, state, input); err != nil {
				b.Fatal(err)
			}
			var ours solveProcess
			for b.Loop() {
				ours = runSolveProcess(b, size.times, vatctl, "solve", "--json", state)
			}
			var plan placement.Plan
			if err := json.Unmarshal(ours.output, &plan); err != nil || plan.Gap > 1e-8 {
				b.Fatalf("gap %g, %v", plan.Gap, err)
			}
			args := []string{mps, "-dualsimplex"}
			if size.vats == "1000" && os.Getenv("VATD_LONG") != "1" {
				args = []string{mps, "-seconds", "60", "-dualsimplex"}
			}
			clp, unit := runSolveProcess(b, size.times, "clp", args...), "%s/clp"
			if found := regexp.MustCompile(`Optimal objective (\S+)`).FindSubmatch(clp.output); found == nil {
				unit = "%s/clp-at-most"
			} else if want, err := strconv.ParseFloat(string(found[1]), 64); err != nil || math.Abs(plan.Objective/want-1) > 1e-6 {
				b.Errorf("objective %.10g, clp has %s", plan.Objective, found[1])
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(ours.cpu.Seconds(), "cpu-s")
			b.ReportMetric(ours.cpu.Seconds()/clp.cpu.Seconds(), fmt.Sprintf(unit, "cpu"))
			b.ReportMetric(ours.wall.Seconds()/clp.wall.Seconds(), fmt.Sprintf(unit, "wall"))
			b.ReportMetric(ours.peakMB, "peak-MB")
		})
	}
}
