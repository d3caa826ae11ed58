package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

const monitorConfig = `
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "1MiB"
[[class]]
name = "c"
curve = { shape = "constant", initial = 50 }
`

func TestMetricsMatchTheNodeTheRulesAndTheManual(t *testing.T) {
	if _, err := exec.LookPath("promtool"); err != nil {
		t.Skip("needs promtool")
	}
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	n := rig.New(t, "n", fmt.Sprintf("metrics_listen = %q%s", taken.Addr(), monitorConfig))
	if r := n.Vatd(); r.Code != 1 || !strings.Contains(r.Stderr, "set another metrics_listen") {
		t.Fatalf("with the port taken: %+v", r)
	}
	rig.Must(t, taken.Close())
	n.Start()
	for i := range 3 {
		rig.Must(t, n.Command(strings.NewReader(strings.Repeat("x", 400<<10)), "put", "c", fmt.Sprint(i)).Run())
	}
	n.Ctl("reclaim")
	n.Ctl("place", "c", "--size", "1GiB")
	n.Configure("typo")
	n.Ctl("reload")

	resp, err := http.Get("http://" + taken.Addr().String() + "/metrics")
	rig.Must(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	rig.Must(t, err)
	scrape := string(body)
	for _, line := range []string{`vatd_vat_state{state="ok",vat="v"} 1`, `vatd_vat_files{vat="v"} 2`, `vatd_vat_deleted_bytes_total{vat="v"} 409600`,
		`vatd_class_refused_writes_total{class="c"} 1`, `vatd_alert{event="reload-failed",vat=""} 1`, "vatd_healthy 0"} {
		if !strings.Contains(scrape, "\n"+line+"\n") {
			t.Errorf("the scrape lacks %s", line)
		}
	}
	const rules = "../../systemd/packaging/alerts.yml"
	for _, args := range [][]string{{"check", "metrics"}, {"check", "rules", rules}, {"test", "rules", "testdata/alerts_test.yml"}} {
		cmd := exec.Command("promtool", args...)
		cmd.Stdin = strings.NewReader(scrape)
		if r := rig.Run(t, cmd); r.Code != 0 {
			t.Errorf("promtool %s: %s%s", args, r.Stdout, r.Stderr)
		}
	}
	covers := func(what, text, by, other string) {
		for _, name := range regexp.MustCompile(`\bvatd_\w+`).FindAllString(text, -1) {
			if !strings.Contains(other, name) {
				t.Errorf("%s is in %s, but not in %s", name, what, by)
			}
		}
	}
	alerts, err := os.ReadFile(rules)
	rig.Must(t, err)
	manual, err := os.ReadFile("../../docs/operations.md")
	rig.Must(t, err)
	covers("the rules", string(alerts), "the scrape", scrape)
	covers("the scrape", scrape, "the manual", string(manual))
}

func TestHealthAndReloadExitCodes(t *testing.T) {
	n := rig.New(t, "n", monitorConfig)
	expect := func(code int, part string, args ...string) {
		t.Helper()
		if r := n.Ctl(args...); r.Code != code || !strings.Contains(r.Stdout+r.Stderr, part) {
			t.Fatalf("vatctl %s: %+v, want exit %d and %q", args, r, code, part)
		}
	}
	expect(4, "unreachable", "health")
	n.Start()
	expect(0, `{"healthy":true,"problems":[]}`, "health", "--json")
	n.Configure(monitorConfig + "min_aeg = 1\n")
	expect(2, "min_aeg", "reload")
	expect(1, "not reloaded", "health")
	n.Configure(monitorConfig)
	rig.Must(t, n.Process.Signal(syscall.SIGHUP))
	rig.Eventually(t, "SIGHUP has reloaded", func() bool { return n.Ctl("health").Code == 0 })
	rig.Must(t, n.Process.Signal(syscall.SIGSTOP))
	rig.Eventually(t, "health gives up", func() bool { return n.Ctl("health", "--timeout", "100ms").Code == 4 })
}
