package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

const secondVat = "[[vat]]\nname = \"w\"\npath = \"$DIR/w\"\ncapacity = \"8MiB\"\n"

func TestCatJoinsVatsAndSaysWhatItLacks(t *testing.T) {
	n := rig.New(t, "n", logVat+secondVat)
	for i, path := range []string{"w/logs/a-1", "v/logs/a-2", "w/logs/a-3/x", "v/logs/a-4", "v/logs/b"} {
		writeAged(t, n.Dir+"/"+path, fmt.Append(nil, i), time.Duration(10-2*i)*time.Hour)
	}
	large := seededBytes(1, 2<<20)
	writeAged(t, n.Dir+"/v/keep/1", large, time.Hour)
	writeAged(t, n.Dir+"/v/keep/2", []byte("goes"), time.Hour)
	writeAged(t, n.Dir+"/v/keep/3", []byte("end"), time.Hour)
	n.Start()
	want := func(args string, code int, stdout, stderr string) {
		t.Helper()
		if r := n.Ctl(strings.Fields(args)...); r.Code != code || r.Stdout != stdout || !strings.Contains(r.Stderr, stderr) {
			t.Errorf("vatctl %s: %+v", args, r)
		}
	}
	want("cat logs a-", 0, "0123", "")
	want("cat logs a- --since 9h --until "+time.Now().Add(-5*time.Hour).Format(time.RFC3339), 0, "12", "")
	want("cat logs c", 1, "", "no name")
	want("cat logs a- --since yesterday", 2, "", "how long ago")

	// The first object is more than a pipe holds, so cat is still at it when the second goes.
	cat, stderr := n.Command(nil, "cat", "keep", ""), &bytes.Buffer{}
	cat.Stderr = stderr
	pipe, err := cat.StdoutPipe()
	rig.Must(t, err)
	rig.Must(t, cat.Start())
	out := bufio.NewReader(pipe)
	_, err = out.Peek(1)
	rig.Must(t, err)
	rig.Must(t, os.Remove(n.Dir+"/v/keep/2"))
	got, err := io.ReadAll(out)
	rig.Must(t, err)
	if cat.Wait() == nil || string(got) != string(large)+"end" || !strings.Contains(stderr.String(), "lacks 1 object") {
		t.Errorf("with an object gone: %d bytes, %s", len(got), stderr)
	}

	n.Stop()
	rig.Must(t, os.Rename(n.Dir+"/w", n.Dir+"/unplugged"))
	n.Start()
	want("cat logs a-", 1, "13", "lacks vat w")
}

func TestRefusedSegmentsDoNotBreakThePipe(t *testing.T) {
	n := rig.New(t, "n", logVat).Start()
	input := bytes.NewReader(make([]byte, 27<<20))
	r := rig.Run(t, n.Command(input, "put", "logs", "app", "--segment-size", "9MiB", "--spool-max", "10MiB"))
	if r.Code != 3 || input.Len() > 0 || !strings.Contains(r.Stderr, "DATA LOST: dropped 2 segments") {
		t.Errorf("with %d bytes unread: %+v", input.Len(), r)
	}
	r = rig.Run(t, n.Command(strings.NewReader("small"), "put", "logs", "app", "--segment-size", "2"))
	if got := n.Ctl("cat", "logs", "app-"); r.Code != 0 || !strings.Contains(r.Stderr, "too large") || got.Stdout != "small" {
		t.Errorf("behind an oversized segment: %+v, %+v", r, got)
	}
	for path := range diskUsage(fmt.Sprint(n.Dir, "/vatctl-", os.Geteuid())) {
		rig.Must(t, os.Remove(path))
	}
	r = rig.Run(t, n.Command(strings.NewReader("x"), "put", "logs", "other", "--segment-size", "2"))
	if left, _ := filepath.Glob(n.Dir + "/vatctl-*"); r.Code != 0 || len(left) > 0 {
		t.Errorf("%+v left %q", r, left)
	}
}

// follow starts vatctl log --follow, and returns a function that waits for its next line.
func follow(t *testing.T, n *rig.Node, as *syscall.Credential, args ...string) func() string {
	cmd := n.Command(nil, append([]string{"log", "--follow", "--json"}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: as}
	out, err := cmd.StdoutPipe()
	rig.Must(t, err)
	rig.Must(t, cmd.Start())
	giveUp := time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() })
	t.Cleanup(func() {
		defer giveUp.Stop()
		rig.Must(t, cmd.Process.Signal(os.Interrupt))
		_, err := io.Copy(io.Discard, out)
		rig.Must(t, errors.Join(err, cmd.Wait()))
	})
	lines := bufio.NewReader(out)
	return func() string {
		line, err := lines.ReadString('\n')
		rig.Must(t, err)
		return line
	}
}

// expire has a file of the class logs deleted for its age.
func expire(t *testing.T, n *rig.Node, path string) {
	writeAged(t, n.Dir+"/"+path, []byte("x"), 1000*time.Hour)
	rig.JSON[api.Reclaimed](n, "reclaim")
}

func wantEntry(t *testing.T, line, path string) (e api.LogEntry) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(line), &e))
	if e.ID == 0 || !strings.HasSuffix(string(e.Path), path) {
		t.Fatalf("want %s, got %s", path, line)
	}
	return e
}

func TestFollowingOutlivesAKillAndTellsOfTrimming(t *testing.T) {
	n := rig.New(t, "n", "log_entries = 1000\n"+logVat).Start()
	expire(t, n, "v/logs/1")
	next := follow(t, n, nil, "--after", "0")
	first := wantEntry(t, next(), "logs/1")
	n.Kill()
	n.Start()
	expire(t, n, "v/logs/2")
	if second := wantEntry(t, next(), "logs/2"); second.ID <= first.ID {
		t.Errorf("id %d follows %d", second.ID, first.ID)
	}
	wantEntry(t, follow(t, n, nil, "--after", fmt.Sprint(first.ID))(), "logs/2")
	for i := range 1000 {
		writeAged(t, fmt.Sprint(n.Dir, "/v/logs/many/", i), nil, 1000*time.Hour)
	}
	rig.JSON[api.Reclaimed](n, "reclaim")
	if line := follow(t, n, nil, "--after", fmt.Sprint(first.ID), "--class", "keep")(); line != "{\"gap\":true}\n" {
		t.Errorf("after trimming: %s", line)
	}
}

func TestAWriterFollowsItsOwnClassesOnAnotherNode(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	const expiring = "max_age = \"1d\"\n"
	const classes = clusterOneClass + expiring + "[[class]]\nname = \"private\"\ncurve = { shape = \"constant\", initial = 50 }\nusers = [\"61001\"]\n" + expiring
	c, group := newClusterRig(t, nil), "writer_group = \"61000\"\n"
	a, b := c.add("a", group+clusterVat("near", 4)+classes, ""), c.add("b", group+clusterVat("far", 4)+classes, "")
	c.awaitPlan("logs", a, b)
	expire(t, b, "far/private/secret")
	expire(t, b, "far/logs/1")
	writer := &syscall.Credential{Uid: 61002, Gid: 61000}
	next := follow(t, a, writer, "--after", "0", "--vat", "far")
	wantEntry(t, next(), "logs/1")
	wantEntry(t, follow(t, a, nil, "--after", "0", "--vat", "far")(), "private/secret")
	b.Stop()
	b.Start()
	expire(t, b, "far/logs/2")
	wantEntry(t, next(), "logs/2")

	reclaim := a.Command(nil, "reclaim")
	reclaim.SysProcAttr = &syscall.SysProcAttr{Credential: writer}
	if r := rig.Run(t, reclaim); !strings.Contains(r.Stderr, "set admin_group") || strings.Contains(r.Stderr, "join") {
		t.Errorf("with no admin_group: %+v", r)
	}
}
