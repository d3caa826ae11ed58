package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// memoryDir makes a folder on a file system that the machine's other I/O does not load.
func memoryDir(t *testing.T) string {
	memory, err := os.MkdirTemp("/dev/shm", "vatd-")
	if err != nil {
		t.Skip("needs /dev/shm")
	}
	t.Cleanup(func() { must(t, os.RemoveAll(memory)) })
	return memory
}

// streamsBench has vat "slow" in memory and vat "other" on the test's disk. So
// they are two devices, and the machine's other I/O does not reach the first, and is nothing to the second's limit.
func streamsBench(t *testing.T) *bench {
	memory := memoryDir(t)
	return startBench(t, `alpha = 0.5
[[vat]]
name = "slow"
path = "`+memory+`"
capacity = "40MiB"
read_limit = "1MB/s"
device = { seek = "10ms", bandwidth = "100MB/s" }
[[vat]]
name = "other"
path = "$DIR/other"
capacity = "40MiB"
read_limit = "1000GB/s"
[[class]]
name = "video"
curve = { shape = "constant", initial = 50 }
[[class]]
name = "logs"
curve = { shape = "constant", initial = 50 }
[[class]]
name = "strict"
require_admission = true
read_rate = 2
curve = { shape = "constant", initial = 50 }
`)
}

func streamsRequest(name, class string, rate, bound float64) api.AdmitRequest {
	return api.AdmitRequest{Streams: []api.Stream{{Name: name, Class: class, Rate: rate, RequestSize: 4 * kib, Bound: bound}}}
}

func (b *bench) streamsPut(class, name, stream string, size int) (api.Stored, error) {
	return b.Put(b.ctx, api.PutRequest{Class: class, Name: name, Stream: stream, Size: int64(size)}, bytes.NewReader(make([]byte, size)))
}

func (b *bench) streamsListed() []api.StreamStatus {
	list, err := b.Streams(b.ctx)
	must(b.t, err)
	return list.Streams
}

func TestConcurrentRequestsCannotOverAdmit(t *testing.T) {
	b := streamsBench(t)
	var requests sync.WaitGroup
	for i := range 30 {
		requests.Go(func() {
			if _, err := b.Admit(b.ctx, streamsRequest(fmt.Sprint("s", i), "video", 10, 0.12)); err != nil && !errors.Is(err, &api.Error{Code: api.CodeRefused}) {
				t.Error(err)
			}
		})
	}
	requests.Wait()
	// Six take 60% of the device and need 103 ms by the STU test; seven would need 216.
	if b.restart(); len(b.streamsListed()) != 6 {
		t.Fatalf("admitted, after a restart: %+v", b.streamsListed())
	}
	out, err := b.Admit(b.ctx, streamsRequest("late", "video", 10, 1))
	wantError(t, err, api.CodeRefused, "the highest rate that would pass is")
	wantError(t, err, api.CodeRefused, "other has no device model")
	if v := out.Streams[0]; !strings.HasPrefix(v.Breaks, "s") || v.HighestRate <= 0 || v.HighestRate >= 10 {
		t.Errorf("%+v", v)
	}
	_, err = b.Withdraw(b.ctx, out.Streams[0].Breaks)
	must(t, err)
	dry := streamsRequest("late", "video", 10, 1)
	dry.DryRun = true
	if _, err := b.Admit(b.ctx, dry); err != nil || len(b.streamsListed()) != 5 {
		t.Errorf("a dry run: %v, %+v", err, b.streamsListed())
	}
}

func TestLeasesLapseUnlessTheClientRenews(t *testing.T) {
	b := streamsBench(t)
	for name, lease := range map[string]float64{"kept": 3, "left": 4} {
		req := streamsRequest(name, "video", 1, 1)
		req.Lease = lease
		_, err := b.Admit(b.ctx, req)
		must(t, err)
	}
	ctx, stop := context.WithCancel(b.ctx)
	defer stop()
	ended, first := make(chan error), b.streamsListed()[0].Expires
	go func() { ended <- b.KeepAdmitted(ctx, "kept") }()
	eventually(t, "the client has renewed", func() bool { return b.streamsListed()[0].Expires.After(first.Add(time.Second / 2)) })
	b.restart()
	eventually(t, "the other lease has lapsed", func() bool { return strings.Contains(b.logged(), `left\" has lapsed`) })
	if list := b.streamsListed(); len(list) != 1 || list[0].Name != "kept" {
		t.Errorf("%+v", list)
	}
	wantError(t, b.KeepAdmitted(ctx, "left"), api.CodeNotFound, "lapsed")
	stop()
	must(t, <-ended)
	if b.restart(); len(b.streamsListed()) > 0 {
		t.Errorf("after the client has left: %+v", b.streamsListed())
	}
}

func TestStreamsAreEnforced(t *testing.T) {
	b := streamsBench(t)
	_, err := b.streamsPut("strict", "x", "", 1)
	wantError(t, err, api.CodeRefused, "requires admission")
	_, err = b.Place(b.ctx, api.PlaceRequest{Class: "strict", Stream: "cam"})
	wantError(t, err, api.CodeRefused, "not admitted")
	_, err = b.Admit(b.ctx, streamsRequest("cam", "strict", 60, 0.11))
	must(t, err)
	_, err = b.streamsPut("video", "x", "cam", 1)
	wantError(t, err, api.CodeRefused, "admitted for class strict")

	for i := range 6 {
		at, err := b.Place(b.ctx, api.PlaceRequest{Class: "strict", Stream: "cam"})
		must(t, err)
		undeclared, err := b.streamsPut("logs", fmt.Sprint(i), "", 3*mib)
		if must(t, err); at.Vat != "slow" || undeclared.Vat != "other" {
			t.Errorf("the stream went to %s, and an undeclared write to %s", at.Vat, undeclared.Vat)
		}
	}

	// Each transfer is 30 requests, of which all but two wait their sixtieth of a second.
	began := time.Now()
	stored, err := b.streamsPut("strict", "a", "cam", 30*4*kib)
	must(t, err)
	object, err := b.Get(b.ctx, api.GetRequest{Class: "strict", Name: "a", Stream: "cam"})
	must(t, err)
	defer object.Close()
	n, err := io.Copy(io.Discard, object)
	if took := time.Since(began); err != nil || n != stored.Bytes || stored.Vat != "slow" || took < 900*time.Millisecond {
		t.Errorf("%+v; read %d bytes back after %v (%v)", stored, n, took, err)
	}

	must(t, b.ReportReads(b.ctx, api.ReadReport{Vat: "slow", Class: "strict", Stream: "cam", Bytes: 500 * mib}))
	eventually(t, "the stream is flagged", func() bool {
		s := b.streamsListed()[0]
		return s.Exceeding && s.AtRisk && len(b.node.alerts.Active()) == 2
	})
	_, err = b.Admit(b.ctx, streamsRequest("more", "video", 0.1, 100))
	wantError(t, err, api.CodeRefused, `stream "cam" would break`)
}

func TestPlansSteerAClassThatOthersReadFromTheSlowVat(t *testing.T) {
	b := streamsBench(t)
	var video []string
	for i := range 4 {
		for _, class := range []string{"video", "logs"} {
			stored, err := b.streamsPut(class, fmt.Sprint(i), "", 256*kib)
			if must(t, err); class == "video" {
				video = append(video, string(stored.Path))
			}
		}
	}
	b.settle()
	shares := func() (video, logs float64) {
		plan, err := b.RunEpoch(b.ctx)
		must(t, err)
		return plan.Shares["video"]["slow"], plan.Shares["logs"]["slow"]
	}
	if video, logs := shares(); video < 0.3 || logs < 0.3 {
		t.Fatalf("before any reads, the slow vat gets %g of video and %g of logs", video, logs)
	}
	eventually(t, "the reads show in the status", func() bool {
		must(t, exec.Command("cksum", video...).Run())
		return b.vat("slow").ReadLoad > 1e6
	})
	if video, logs := shares(); video > 0.05 || logs < 0.3 {
		t.Errorf("after the reads, the slow vat gets %g of video and %g of logs", video, logs)
	}
	for i := range 5 {
		if stored, err := b.streamsPut("video", fmt.Sprint("later", i), "", 256*kib); err != nil || stored.Vat != "other" {
			t.Errorf("%+v, %v", stored, err)
		}
	}
	history, err := b.History(b.ctx, api.HistoryRequest{})
	must(t, err)
	read := map[string]int64{}
	for _, e := range history.Epochs {
		for _, c := range e.Classes {
			read[c.Name] += c.ReadBytes
		}
	}
	if read["video"] < mib || read["logs"] != 0 || b.vat("slow").ReadSource != "inotify+api" {
		t.Errorf("the history has %v; the source is %q", read, b.vat("slow").ReadSource)
	}
}

func TestOwnWorkIsNoLoadAndGetsAreCountedExactly(t *testing.T) {
	b := streamsBench(t)
	_, err := b.Admit(b.ctx, streamsRequest("cam", "strict", 50, 1))
	must(t, err)
	_, err = b.streamsPut("strict", "a", "cam", 10_000)
	must(t, err)
	b.restart()
	b.check()
	object, err := b.Get(b.ctx, api.GetRequest{Class: "strict", Name: "a"})
	must(t, err)
	_, err = io.Copy(io.Discard, object)
	must(t, errors.Join(err, object.Close()))
	eventually(t, "the meter has sampled", func() bool {
		return b.node.vats.Current().Keepers[0].Meter().Load().Classes["strict"].Plain.Bytes > 0
	})
	_, err = b.RunEpoch(b.ctx)
	must(t, err)
	history, err := b.History(b.ctx, api.HistoryRequest{})
	must(t, err)
	total := int64(0)
	for _, e := range history.Epochs {
		for _, c := range e.Classes {
			total += c.ReadBytes
		}
	}
	state, err := b.node.planner.Coordinator.State()
	if must(t, err); total != 10_000 || state.Classes[1].Name != "strict" || state.Classes[1].ReadRate < 1.9 {
		t.Errorf("%d bytes were read; the plan has %+v, and should start from the class's read_rate", total, state.Classes)
	}
}

func TestCalibrate(t *testing.T) {
	b := streamsBench(t)
	req, steps := api.CalibrateRequest{Vat: "other", Duration: 0.7}, []float64{}
	c, err := b.Calibrate(b.ctx, req, func(done float64) { steps = append(steps, done) })
	if must(t, err); c.Bandwidth <= 0 || c.WriteBandwidth <= 0 || c.ReadLimit >= c.Bandwidth || c.HeldOut.Max <= 0 || c.Scratch != 16*mib || len(steps) < 20 || !slices.IsSorted(steps) {
		t.Errorf("%+v after %v", c, steps)
	}
	if left, _ := os.ReadDir(b.path("other/.vatd/tmp")); len(left) > 0 || b.vat("other").ReservedBytes > 0 {
		t.Errorf("left behind: %v, %+v", left, b.vat("other"))
	}
	b.restart()
	if m := b.node.devices.Model(b.node.vats.Current().Keepers[1]); m == nil || m.Bandwidth != c.Bandwidth || m.WriteBandwidth != c.WriteBandwidth || m.Sync != c.Sync {
		t.Errorf("after a restart the model is %+v", m)
	}

	b.write("other/logs/full", 35*mib, day)
	b.settle()
	_, err = b.Calibrate(b.ctx, req, nil)
	if wantError(t, err, api.CodeRefused, "--make-room"); !b.exists("other/logs/full") {
		t.Error("a file was deleted for the scratch file")
	}
	req.MakeRoom = true
	if _, err = b.Calibrate(b.ctx, req, nil); err != nil {
		t.Error(err)
	}

	_, err = b.Admit(b.ctx, api.AdmitRequest{Streams: []api.Stream{{Name: "cam", Class: "video", Vat: "slow", Rate: 1, RequestSize: 1, Bound: 1}}})
	must(t, err)
	_, err = b.Calibrate(b.ctx, api.CalibrateRequest{Vat: "slow"}, nil)
	wantError(t, err, api.CodeRefused, "--force")
}
