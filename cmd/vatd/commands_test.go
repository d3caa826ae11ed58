package main

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

const logVat = `
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "8MiB"

[[class]]
name = "logs"
curve = { shape = "exponential", initial = 50, half_life = "1d" }
max_age = "30d"
[[class]]
name = "keep"
curve = { shape = "constant", initial = 100 }
`

func TestCommandsAsAUserSeesThem(t *testing.T) {
	n := rig.New(t, "n", logVat)
	if r := n.Ctl("status"); r.Code != 4 || !strings.Contains(r.Stderr, "unreachable") {
		t.Errorf("with no daemon: %+v", r)
	}
	n.Start()
	rig.Must(t, os.WriteFile(n.Dir+"/in", []byte("hello\n"), 0o644))
	for _, step := range []struct {
		args string
		code int
		want string
	}{
		{"place logs --size 1KiB", 0, `^\$DIR/v/logs\n$`},
		{"place logs --subdir a/b", 0, `^\$DIR/v/logs/a/b\n$`},
		{"place logs --size 1TiB --json", 3, `"code":"refused".*can hold at most`},
		{"place logs --size lots", 2, `is not a size`},
		{"place", 2, `CLASS is missing; usage: vatctl place CLASS`},
		{"put", 2, `CLASS and NAME are missing`},
		{"get logs x y", 2, `"y" is an argument too many`},
		{"status v", 2, `"v" is an argument too many; usage: vatctl status`},
		{"log --after 1", 2, `needs --follow`},
		{"place nope", 2, `no class "nope"`},
		{"put logs x $DIR/in --json", 0, `^{"vat":"v","node":"n","path":"\$DIR/v/logs/x","bytes":6,"modified":"[-0-9T:.]+Z"}`},
		{"put logs x $DIR/in", 1, `already on vat v`},
		{"put logs ../x $DIR/in", 2, `will not do`},
		{"put logs y $DIR/absent", 2, `no such file`},
		{"put logs commands_test.go", 2, `nothing is piped in`},
		{"put logs z commands_test.go --segment-size 0", 2, `a segment of 0`},
		{"get logs x", 0, `^hello\n$`},
		{"get logs y", 1, `there is no "logs/y"`},
		{"ls logs", 0, `logs +v +6 B .* 50.0 +x\n`},
		{"explain logs/x", 0, `(?s)value +50.0.*goes +in about 30d`},
		{"hold $DIR/v/logs --reason audit", 0, `for good .*audit`},
		{"explain $DIR/v/logs/x", 0, `protected +it is held .*"audit"`},
		{"release logs/x", 2, `held with all of "logs"`},
		{"release logs", 0, `v +no `},
		{"reclass logs/x keep", 0, `keep`},
		{"get keep logs/x", 0, `^hello\n$`},
		{"hold /etc/passwd", 1, `in none of`},
		{"reclaim", 0, `deleted nothing`},
		{"reclaim --dry-run --free 1GiB", 3, `(?s)would delete 1 file.*short: it can hold only`},
		{"rescan --rebuild", 0, `(?s)v +ok +░.*keep +1 `},
		{"check", 0, `checked 1 file: 0 problems`},
		{"epoch", 0, `logs +v 100.0%`},
		{"plan --state $DIR/state.json", 0, `epoch \d+, solved by n`},
		{"solve $DIR/state.json --json", 0, `"logs":{"v":1}`},
		{"history --plot $DIR/h.svg", 0, `^drew \d+ epochs? into \S+\s*$`},
		{"log", 0, `refused`},
		{"top -n 2 --interval 100ms", 0, `(?s)WATERLINE.*WATERLINE`},
	} {
		r := n.Ctl(strings.Fields(strings.ReplaceAll(step.args, "$DIR", n.Dir))...)
		if out := strings.ReplaceAll(r.Stdout+r.Stderr, n.Dir, "$DIR"); r.Code != step.code || !regexp.MustCompile(step.want).MatchString(out) {
			t.Errorf("vatctl %s: exit %d, want %d and %s in:\n%s", step.args, r.Code, step.code, step.want, out)
		}
	}
	n.Configure(logVat + "colour = 1\n")
	if r := n.Vatd("check"); r.Code != 2 || !strings.Contains(r.Stderr, `vatd.toml:18: unknown key "colour"`) {
		t.Errorf("vatd check: %+v", r)
	}
	if r := rig.Run(t, exec.Command(rig.Binary(t, "vatd"), "certs", "--dir", n.Dir)); r.Code != 2 || !strings.Contains(r.Stderr, "vatd: NODE is missing") {
		t.Errorf("vatd certs: %+v", r)
	}
}

// Whatever ends a segmenting put, what it had been given arrives, once and in order.
func TestSegmentsLoseNothing(t *testing.T) {
	for _, how := range []string{"interrupt", "kill", "restart of the daemon"} {
		t.Run(how, func(t *testing.T) {
			n := rig.New(t, "n", logVat).Start()
			args := []string{"put", "logs", "app.log", "--segment-size", "4KiB", "--lines"}
			pipe, feed, err := os.Pipe()
			rig.Must(t, err)
			defer feed.Close()
			put := n.Command(pipe, args...)
			rig.Must(t, put.Start())
			defer func() { _ = put.Process.Kill() }()
			rig.Must(t, pipe.Close())
			var sent strings.Builder
			send := func(lines int) {
				for range lines {
					line := fmt.Sprintln("line", sent.Len())
					sent.WriteString(line)
					_, err := feed.WriteString(line)
					rig.Must(t, err)
				}
			}
			stored := func() (segments []string) {
				for _, o := range rig.JSON[api.Listing](n, "ls", "logs").Objects {
					data, _ := os.ReadFile(string(o.Path))
					segments = append(segments, string(data))
				}
				return segments
			}
			send(1000)
			rig.Eventually(t, "segments arrive", func() bool { return len(stored()) >= 2 })
			switch how {
			case "kill":
				rig.Eventually(t, "the rest is spooled", func() bool {
					for path := range diskUsage(fmt.Sprint(n.Dir, "/vatctl-", os.Geteuid())) {
						if data, _ := os.ReadFile(path); len(data) > 0 && strings.HasSuffix(sent.String(), string(data)) {
							return true
						}
					}
					return false
				})
				rig.Must(t, put.Process.Kill())
				_ = put.Wait()
				put = n.Command(nil, args...)
				rig.Must(t, put.Start())
			case "interrupt":
				send(1000)
				rig.Must(t, put.Process.Signal(syscall.SIGINT))
			default:
				n.Kill()
				send(1000)
				n.Start()
				rig.Must(t, feed.Close())
			}
			rig.Must(t, put.Wait())
			segments := stored()
			if got := strings.Join(segments, ""); got != sent.String() {
				t.Errorf("%d of %d bytes arrived", len(got), sent.Len())
			}
			for _, s := range segments {
				if len(s) > 4096 || !strings.HasSuffix(s, "\n") {
					t.Errorf("a segment of %d bytes ends in %q", len(s), s[max(len(s)-5, 0):])
				}
			}
		})
	}
}
