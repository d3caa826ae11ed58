package main

import (
	"bytes"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

func TestAdmissionAsAUserSeesIt(t *testing.T) {
	n := rig.New(t, "n", `
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "64MiB"
device = { seek = "8ms", bandwidth = "175MB/s" }

[[class]]
name = "video"
curve = { shape = "constant", initial = 50 }
`).Start()
	// The bounds are loose, as the machine's other I/O counts against them.
	const cam = `{"name": "cam", "class": "video", "rate": 1, "request_size": 65536, "bound": 1000}`
	trace := n.Dir + "/trace.csv"
	rig.Must(t, os.WriteFile(trace, []byte("time,op,volume,offset,size\n0,R,sda,0,4096\n5,W,sda,65536,8192\n"), 0o644))
	for _, step := range []struct {
		args, stdin string
		code        int
		want        string
	}{
		{"calibrate v --scratch 8MiB --duration 500ms --trace " + trace, "", 0, `(?s)held-out error.*read_limit = "[\d.]+MB/s".*configuration is used instead`},
		{"calibrate w", "", 2, `no vat "w"`},
		{"admit --dry-run -", cam, 0, `cam would be admitted on v`},
		{"streams", "", 0, `no stream`},
		{"put video x --stream cam", "data", 3, `not admitted`},
		{"admit --lease 2d -", cam, 0, `cam is admitted on v until`},
		{"put video x --stream cam", "data", 0, `stored`},
		{"get video x --stream cam", "", 0, `^data$`},
		{"admit --json -", strings.Replace(cam, `"cam", "class": "video", "rate": 1`, `"hog", "class": "video", "rate": 500`, 1), 3,
			`"admitted":false.*"highest_rate":[1-9].*"breaks":"cam"`},
		{"admit -", strings.Replace(cam, "1000", "0.001", 1), 3, `the lowest bound that would pass is \d`},
		{"admit -", strings.Replace(cam, "video", "audio", 1), 2, `no class "audio"`},
		{"admit -", strings.Replace(cam, "rate", "rat", 1), 2, `unknown field "rat"`},
		{"admit -", n.Ctl("trace", "--json", "--bound", "1000s", trace).Stdout, 2, `--class`},
		{"admit --class video -", n.Ctl("trace", "--json", "--bound", "1000s", trace).Stdout, 0, `sda is admitted`},
		{"renew cam", "", 0, `cam is admitted until`},
		{"withdraw sda", "", 0, `withdrawn`},
		{"withdraw sda", "", 1, `not admitted`},
	} {
		r := rig.Run(t, n.Command(strings.NewReader(step.stdin), strings.Fields(step.args)...))
		if r.Code != step.code || !regexp.MustCompile(step.want).MatchString(r.Stdout+r.Stderr) {
			t.Errorf("vatctl %s: %+v, want code %d and %s", step.args, r, step.code, step.want)
		}
	}

	n.Kill()
	if r := n.Start().Ctl("streams"); !regexp.MustCompile(`\ncam +video +v +direct +1/s +64 KiB +always +1000s`).MatchString(r.Stdout) || strings.Contains(r.Stdout, "sda") {
		t.Errorf("after a crash: %+v", r)
	}

	var out bytes.Buffer
	keeper := n.Command(strings.NewReader(strings.Replace(cam, "cam", "kept", 1)), "admit", "--keep", "-")
	keeper.Stderr = &out
	rig.Must(t, keeper.Start())
	rig.Eventually(t, "the stream is admitted", func() bool { return strings.Contains(n.Ctl("streams").Stdout, "kept") })
	rig.Must(t, keeper.Process.Signal(os.Interrupt))
	if err := keeper.Wait(); err != nil || strings.Contains(n.Ctl("streams").Stdout, "kept") {
		t.Errorf("an interrupted --keep did not withdraw: %v, %s", err, &out)
	}
}
