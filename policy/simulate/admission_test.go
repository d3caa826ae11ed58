package simulate

import (
	"math"
	"os"
	"testing"

	"github.com/vatd-project/vatd/policy/admission"
	"github.com/vatd-project/vatd/policy/internal/queue"
)

func admissionNoProgress(float64) error { return nil }

func TestAdmissionKeepsItsPromises(t *testing.T) {
	configurations, requests := 1000, 30_000
	if os.Getenv("VATD_LONG") != "" {
		configurations, requests = 5000, 100_000
	} else if testing.Short() {
		configurations = 80
	}
	runs, err := AdmissionSweep(1, configurations, requests, admissionNoProgress)
	if err != nil {
		t.Fatal(err)
	}
	paper, ours := ScoreAdmission(runs, 0, math.Inf(1))
	t.Logf("all loads: paper %+v, vatd %+v", paper, ours)
	if float64(ours.Met) < 0.99*float64(ours.Admitted) {
		t.Errorf("only %d of %d admitted streams met their bound", ours.Met, ours.Admitted)
	}
	if float64(ours.Admitted) < 0.97*float64(paper.Admitted) {
		t.Errorf("the guard leaves %d streams of the paper's %d", ours.Admitted, paper.Admitted)
	}
	if paper.Met > paper.Admitted*9/10 {
		t.Errorf("the plain test holds for %d of %d streams, so the sweep does not try the guard", paper.Met, paper.Admitted)
	}
	paper, ours = ScoreAdmission(runs, 0, 0.3)
	t.Logf("below 30%%: paper %+v, vatd %+v", paper, ours)
	if ours.Tightness < 1 || ours.Tightness > 1.5 {
		t.Errorf("median tightness below 30%% load is %g", ours.Tightness)
	}
	if _, ours = ScoreAdmission(runs, 1, math.Inf(1)); ours.Admitted > 0 {
		t.Errorf("%d streams were admitted on an overloaded device", ours.Admitted)
	}
}

// Two streams that each take 60% of the device break any rule on the sum of
// their loads, and at 54% on average even the rule "stay under half".
func TestAdmissionOfStreamsThatTakeTurns(t *testing.T) {
	var rig admissionRig
	turns := &queue.Cycle{Means: []float64{9, 9, 2}}
	for phase := range 2 {
		rig.add(queue.Source{Rate: 120, Service: queue.Exponential(0.005), Cycle: turns, Phase: phase}, 0.005, 0.005*0.005)
		rig.declared.Streams[phase].Bound = 0.11
	}
	outcomes, err := rig.run(1, 100_000)
	if err != nil {
		t.Fatal(err)
	}
	for _, o := range outcomes {
		t.Logf("%+v at a mean load of %.2f", o, rig.load())
		if o.Promised > 0.11 || o.Simulated > o.Promised {
			t.Errorf("%+v: want it admitted at 110 ms, and the promise kept", o)
		}
	}
	rig.declared.Overlap = nil
	if v, err := admission.Evaluate(rig.declared); err != nil || v.Feasible {
		t.Errorf("the same streams, independent: %+v, %v", v, err)
	}
}

func TestAdmissionExperimentsOfThePaper(t *testing.T) {
	experiments, err := AdmissionExperiments(1, 20_000, admissionNoProgress)
	if err != nil || len(experiments) != 4 {
		t.Fatalf("%d experiments, %v", len(experiments), err)
	}
	for _, e := range experiments {
		if _, ours := ScoreAdmission(e.Runs, 0, math.Inf(1)); ours.Admitted == 0 || ours.Met < ours.Admitted {
			t.Errorf("%s: %+v", e.Name, ours)
		}
	}
	// §4.3: the plain bound fails at low rates, and foresees the overload at c = 2.
	if paper, _ := ScoreAdmission(experiments[1].Runs, 0, 0.1); paper.Admitted == 0 || paper.Met > 0 {
		t.Errorf("the plain test at low rates: %+v", paper)
	}
	if o := experiments[2].Runs[5].Streams[0]; !math.IsInf(o.Paper, 1) || o.Simulated < 1 {
		t.Errorf("at c = 2: %+v", o)
	}
}
