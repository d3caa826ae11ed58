package systemd

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coreos/go-systemd/v22/journal"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func escape(s string) string { return strings.Trim(strconv.Quote(s), `"`) }

func TestJournalEntries(t *testing.T) {
	var stderr bytes.Buffer
	var failure error
	var got map[string]string
	out := &output{stderr: &stderr, escape: escape, send: func(message string, priority journal.Priority, vars map[string]string) error {
		got = vars
		got["MESSAGE"], got["PRIORITY"] = message, strconv.Itoa(int(priority))
		return failure
	}}
	log := slog.New(handler{out: out}).With("vat", "a")
	write := func() {
		log.Log(t.Context(), slog.LevelInfo+2, "bad\x1b[2J\nname", "event", "deleted", "path", "x\n\xff", "read_load", 1.2e21, "priority", 9, slog.Group("to", "vat", "b"))
	}
	write()
	want := map[string]string{"MESSAGE": `bad\x1b[2J\nname`, "PRIORITY": "5", "SYSLOG_IDENTIFIER": "vatd", "EVENT": "deleted", "MESSAGE_ID": MessageID("deleted"),
		"VAT": "a", "PATH": "x\n\xff", "READ_LOAD": "1200000000000000000000", "VATD_PRIORITY": "9", "TO_VAT": "b"}
	if !maps.Equal(got, want) || stderr.Len() > 0 {
		t.Fatalf("sent %q and printed %q", got, stderr.String())
	}
	failure = errors.New("the journal is gone")
	write()
	if line := stderr.String()[len(time.DateTime):]; line != ` notice  bad\x1b[2J\nname | vat=a event=deleted path="x\n\xff" read_load=1200000000000000000000 priority=9 to_vat=b`+"\n" {
		t.Fatalf("printed %q", line)
	}
}

func TestWatchdogIsFedOnlyDuringProgress(t *testing.T) {
	address := &net.UnixAddr{Net: "unixgram", Name: "@vatd-test-" + strconv.Itoa(os.Getpid())}
	manager, err := net.ListenUnixgram("unixgram", address)
	must(t, err)
	defer manager.Close()
	must(t, manager.SetReadDeadline(time.Now().Add(time.Minute)))
	t.Setenv("NOTIFY_SOCKET", address.Name)
	t.Setenv("WATCHDOG_USEC", "8000")
	t.Setenv("WATCHDOG_PID", "")

	// Progress stops for the third and fourth rounds.
	var round atomic.Int64
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	go Supervise(ctx, func() string { return "round\n" + strconv.FormatInt(round.Load(), 10) }, func() bool {
		n := round.Add(1)
		if n == 5 {
			stop()
		}
		return n != 3 && n != 4
	})
	for _, want := range []string{"READY=1\nSTATUS=round 0", "WATCHDOG=1", "STATUS=round 1", "WATCHDOG=1", "STATUS=round 2",
		"STATUS=round 3", "STATUS=round 4", "WATCHDOG=1", "STATUS=round 5"} {
		buf := make([]byte, 100)
		n, err := manager.Read(buf)
		if must(t, err); string(buf[:n]) != want {
			t.Fatalf("got %q, want %q", buf[:n], want)
		}
	}
}

func TestGrant(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	s := &Service{root: root}
	write := func(path, text string) {
		must(t, errors.Join(os.MkdirAll(filepath.Dir(root+path), 0o755), os.WriteFile(root+path, []byte(text), 0o644)))
	}
	write(configPath, "")
	write("/other.toml", "")
	write("/etc/fstab", "# disks\nLABEL=a /srv/disk\\0401 xfs nofail\nLABEL=v /var ext4 defaults\n")
	if s.runningOn(root+configPath) != nil {
		t.Fatal("a service was found with no package")
	}
	write("/usr/lib/systemd/system/vatd.service", "")
	if s.runningOn(root+"/other.toml") != nil || s.runningOn(root+"/etc/../"+configPath) == nil {
		t.Fatal("the service's configuration is not told from others")
	}
	grant := func(needs Needs, units ...string) {
		t.Helper()
		if changed, err := s.Grant(needs); err != nil || !slices.Equal(changed, units) {
			t.Fatalf("changed %q (%v), want %q", changed, err, units)
		}
	}
	needs := Needs{Vats: []string{"/srv/disk 1/vat", "/var/50%", "/home/a"}, StateDir: "/state", Socket: "/run/other.sock", Network: true}
	grant(needs, "vatd.socket", "vatd.service")
	grant(needs)
	text, err := os.ReadFile(root + "/etc/systemd/system/vatd.service.d/vats.conf")
	must(t, err)
	for _, line := range []string{`After=srv-disk\x201.mount`, `ReadWritePaths="-/srv/disk 1"`, `ReadWritePaths="-/var/50%%"`, `ReadWritePaths="-/state"`,
		"ProtectHome=read-only", "After=network-online.target", `Environment="VATD_SOCKET=/run/other.sock"`} {
		if !strings.Contains(string(text), "\n"+line+"\n") {
			t.Errorf("%s is not in\n%s", line, text)
		}
	}
	needs.Socket = defaultSocket
	grant(needs, "vatd.socket", "vatd.service")
	needs.Vats = []string{"/srv/a\nUser=root"}
	if _, err := s.Grant(needs); err == nil {
		t.Fatal("a path with a newline was written into a unit")
	}
}
