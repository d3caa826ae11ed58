package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

const faultConfig = `
[[vat]]
name = "a"
path = "$DIR/a"
capacity = "1MiB"

[[class]]
name = "logs"
curve = { shape = "constant", initial = 50 }
`

func TestOverflowOfTheEventQueueBringsAScan(t *testing.T) {
	text, err := os.ReadFile("/proc/sys/fs/inotify/max_queued_events")
	rig.Must(t, err)
	queue, err := strconv.Atoi(strings.TrimSpace(string(text)))
	rig.Must(t, err)
	n := rig.New(t, "n", faultConfig)
	logs := n.Dir + "/a/logs/"
	rig.Must(t, errors.Join(os.MkdirAll(logs+"before", 0o755), os.WriteFile(logs+"0", nil, 0o644), os.WriteFile(logs+"1", nil, 0o644)))
	n.Start()

	rig.Must(t, n.Process.Signal(syscall.SIGSTOP))
	rig.Must(t, unix.Waitid(unix.P_PID, n.Process.Pid, &unix.Siginfo{}, unix.WSTOPPED, nil))
	for i := range queue + 10 { // in turn, or the kernel would merge them
		rig.Must(t, os.Chmod(fmt.Sprint(logs, i%2), 0o644))
	}
	rig.Must(t, errors.Join(os.Rename(logs+"before", logs+"after"), os.WriteFile(logs+"after/unseen", nil, 0o644), n.Process.Signal(syscall.SIGCONT)))
	awaitFiles := func(want int64) {
		rig.Eventually(t, fmt.Sprint("it has ", want, " files"), func() bool {
			s, err := n.Client.Status(t.Context())
			return err == nil && s.Vats[0].Files == want
		})
	}
	awaitFiles(3)
	rig.Must(t, os.WriteFile(logs+"after/seen", nil, 0o644))
	awaitFiles(4)
	if n.Check(); !strings.Contains(n.Log(), "faster than events could be queued") {
		t.Error("the overflow was not logged")
	}
}

func TestNamesNeverSteerTheTerminal(t *testing.T) {
	n := rig.New(t, "n", faultConfig).Start()
	const name = "-x\x1b]0;title\a\nforged\xff\u009b\u202e"
	wantText := func(what, text string) {
		t.Helper()
		control := func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }
		if !utf8.ValidString(text) || strings.ContainsFunc(text, control) || strings.Contains(text, "\nforged") || !strings.Contains(text, "forged") {
			t.Errorf("%s printed %q", what, text)
		}
	}
	run := func(code int, args ...string) {
		t.Helper()
		r := rig.Run(t, n.Command(strings.NewReader("data"), args...))
		if wantText(args[0], r.Stdout+r.Stderr); r.Code != code {
			t.Errorf("%q exited with %d: %s", args, r.Code, r.Stderr)
		}
	}
	run(0, "put", "--", "logs", name)
	run(1, "put", "--", "logs", name)
	run(0, "ls")
	if got := rig.JSON[api.Listing](n, "ls").Objects; len(got) != 1 || got[0].Name != name || n.Ctl("get", "--", "logs", name).Stdout != "data" {
		t.Errorf("listed %+v", got)
	}
	run(0, "hold", "--reason", name, "logs/"+name)
	run(0, "holds")
	run(0, "explain", "logs/"+name)
	run(0, "release", "logs/"+name)
	run(0, "reclaim", "--dry-run", "--free", "970KiB")
	run(0, "reclaim", "--free", "970KiB")
	run(0, "log")
	run(0, "explain", "logs/"+name)
	run(1, "get", "--", "logs", name)
	wantText("vatd", n.Log())
}

func TestDoctorWithTheDaemonUpAndDown(t *testing.T) {
	n := rig.New(t, "n", faultConfig)
	want := func(code int, running bool, problems ...string) {
		t.Helper()
		cmd := n.Command(nil, "doctor", "--json", "--config", n.Dir+"/vatd.toml")
		cmd.Env = append(cmd.Env, "VATD_SOCKET=") // the file names it
		r := rig.Run(t, cmd)
		var d api.Diagnosis
		rig.Must(t, json.Unmarshal([]byte(r.Stdout), &d))
		var checks, failed []string
		for _, f := range d.Findings {
			if checks = append(checks, f.Check); f.Level == api.LevelProblem && f.Remedy != "" {
				failed = append(failed, f.Check)
			}
		}
		if r.Code != code || d.Running != running || !slices.Equal(failed, problems) || !slices.Contains(checks, "index") {
			t.Fatalf("it exited with %d: %s%s", r.Code, r.Stdout, r.Stderr)
		}
	}
	want(4, false, "daemon")
	n.Start()
	want(0, true)
	rig.Must(t, os.Rename(n.Dir+"/a/.vatd", n.Dir+"/away"))
	want(1, true, "marker")
	n.Stop()
	want(4, false, "daemon", "marker")
	if r := n.Ctl("doctor", "--config", n.Dir+"/vatd.toml"); !strings.Contains(r.Stdout, "→ mount the disk") || !strings.Contains(r.Stderr, "2 problems") {
		t.Errorf("it printed %+v", r)
	}
	if r := n.Ctl("doctor", "--config", n.Dir+"/none.toml"); r.Code != 2 {
		t.Errorf("with no configuration it gave %+v", r)
	}
}
