package daemon

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/cluster"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/etcdtest"
)

// With these variables the test binary is a daemon. When it reaches a step of a
// move for which the folder has a file, it sends SIGKILL to the process named in it.
const moveConfigVariable, moveTrapsVariable = "VATD_TEST_MOVE_CONFIG", "VATD_TEST_MOVE_TRAPS"

func init() {
	text := os.Getenv(moveConfigVariable)
	if text == "" {
		return
	}
	cfg, err := config.Parse("vatd.toml", []byte(text))
	if err == nil {
		_, err = Start(Options{Config: cfg, Log: slog.Default(), moveStep: func(step string) {
			trap, pid := filepath.Join(os.Getenv(moveTrapsVariable), step), 0
			text, _ := os.ReadFile(trap)
			if _, err := fmt.Sscan(string(text), &pid); err == nil && os.Remove(trap) == nil {
				_ = syscall.Kill(pid, syscall.SIGKILL)
				for syscall.Kill(pid, 0) == nil { // until the test has seen it die
					_ = syscall.Nanosleep(&syscall.Timespec{Nsec: 1e6}, nil)
				}
			}
		}})
	}
	if err != nil {
		panic(err)
	}
	select {}
}

// A moveDaemon is a bench whose node runs in a process of its own.
type moveDaemon struct {
	*bench
	traps string
	cmd   *exec.Cmd
}

func startMoveDaemon(t *testing.T, name, text, traps string) *moveDaemon {
	d := &moveDaemon{bench: newBench(t, text), traps: traps}
	d.name = name
	d.mark()
	t.Cleanup(func() {
		if _, _ = d.cmd.Process.Kill(), d.cmd.Wait(); t.Failed() {
			log := d.logged()
			t.Logf("the end of %s's log:\n%s", name, log[max(len(log)-4000, 0):])
		}
	})
	d.launch()
	return d
}

func (d *moveDaemon) launch() {
	self, err := os.Executable()
	must(d.t, err)
	text := fmt.Sprintf("[node]\nname = %q\nstate_dir = \"$DIR/state\"\nsocket = \"$DIR/vatd.sock\"\n%s", d.name, d.text)
	d.cmd = exec.Command(self)
	d.cmd.Env = append(os.Environ(), moveConfigVariable+"="+strings.ReplaceAll(text, "$DIR", d.dir), moveTrapsVariable+"="+d.traps)
	d.cmd.Stderr, d.cmd.SysProcAttr = d.bench, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must(d.t, d.cmd.Start())
}

var moveSteps = []string{"offered", "sending", "filling", "filled", "copied", "intended", "pinned", "named", "published", "confirmed", "unlinked", "departed"}

func TestKillAtEveryStepOfAMove(t *testing.T) {
	t.Parallel()
	steps := moveSteps
	if testing.Short() {
		steps = []string{"filling", "named", "unlinked"}
	}
	t.Run("one node", func(t *testing.T) {
		t.Parallel()
		d := startMoveDaemon(t, "n", moveVat("a", moveRoomy)+moveVat("b", moveRoomy)+moveClasses, t.TempDir())
		for _, step := range steps {
			moveAndKill(t, d, d, d, step)
		}
	})
	for i, side := range []string{"sender", "receiver"} {
		t.Run(side, func(t *testing.T) {
			t.Parallel()
			etcd, certs, traps := etcdtest.New(t), t.TempDir(), t.TempDir()
			ca, _, err := cluster.OpenAuthority(certs)
			must(t, err)
			var nodes []*moveDaemon
			for j, name := range []string{"a", "b"} {
				port, err := net.Listen("tcp", fmt.Sprintf("127.0.8.%d:0", 2*i+j+1))
				must(t, err)
				must(t, errors.Join(port.Close(), ca.Issue(name)))
				nodes = append(nodes, startMoveDaemon(t, name,
					fmt.Sprintf("[cluster]\netcd = [%q]\nlisten = %q\ncerts = %q\nlease_ttl = \"2s\"\n", etcd.URL, port.Addr(), certs)+moveVat(name, moveRoomy)+moveClasses, traps))
			}
			for _, step := range steps {
				moveAndKill(t, nodes[0], nodes[1], nodes[i], step)
			}
		})
	}
}

// moveAndKill drains vat a of a large file, a held one and one with two names, and has victim killed at a step.
func moveAndKill(t *testing.T, from, to, victim *moveDaemon, step string) {
	dir := "gold/" + step + "/"
	files := map[string][]byte{"large": bytes.Repeat([]byte(rand.Text()), 50_000), "held": []byte("held"), "link1": []byte("linked"), "link2": []byte("linked")}
	must(t, os.MkdirAll(from.path("a/"+dir), 0o755))
	for _, name := range []string{"link1", "large", "held"} {
		must(t, os.WriteFile(from.path("a/"+dir+name), files[name], 0o644))
	}
	must(t, os.Link(from.path("a/"+dir+"link1"), from.path("a/"+dir+"link2")))
	eventually(t, "vat b can take the files", func() bool {
		d, err := from.Drain(from.ctx, api.DrainRequest{Vat: "a", DryRun: true})
		return err == nil && d.Bytes > 0 && d.NoRoomBytes == 0
	})
	// The hard links are held too, so that they are in the first batch.
	for _, name := range []string{"held", "link1", "link2"} {
		_, err := from.Hold(from.ctx, api.HoldRequest{Path: api.Path(from.path("a/" + dir + name))})
		must(t, err)
	}
	must(t, os.WriteFile(filepath.Join(victim.traps, step), fmt.Append(nil, victim.cmd.Process.Pid), 0o644))
	_, _ = from.Drain(from.ctx, api.DrainRequest{Vat: "a"}) // it may die before it answers
	if err := victim.cmd.Wait(); err == nil || !strings.Contains(err.Error(), "killed") {
		t.Fatalf("%s: the daemon ended with %v", step, err)
	}
	whole := func(d *moveDaemon, vat, name string) bool {
		got, err := os.ReadFile(d.path(vat + "/" + dir + name))
		if err == nil && !bytes.Equal(got, files[name]) {
			t.Fatalf("%s: %s on vat %s is not whole", step, name, vat)
		}
		return err == nil
	}
	for name := range files {
		if !whole(from, "a", name) && !whole(to, "b", name) {
			t.Fatalf("%s: %s is on neither vat", step, name)
		}
	}

	victim.launch()
	var last api.Move
	eventually(t, step+": the drain has ended", func() bool {
		moves, _ := from.Moves(from.ctx)
		if len(moves.Moves) > 0 {
			last = moves.Moves[len(moves.Moves)-1]
		}
		return len(moves.Moves) > 0 && last.State.Ended()
	})
	for name := range files {
		if last.State != api.MoveDone || whole(from, "a", name) || !whole(to, "b", name) {
			t.Fatalf("%s: %s is not on vat b alone: %+v", step, name, last)
		}
		logged, err := from.Decisions(from.ctx, api.DecisionsRequest{Action: api.ActionMoved})
		if n := len(slices.DeleteFunc(logged.Decisions, func(d api.Decision) bool { return !strings.HasSuffix(string(d.Path), dir+name) })); n != 1 {
			t.Errorf("%s: the move of %s is logged %d times (%v)", step, name, n, err)
		}
	}
	if held, err := to.Explain(to.ctx, api.PathRequest{Path: api.Path(to.path("b/" + dir + "held"))}); err != nil || len(held.Protected) == 0 {
		t.Errorf("%s: the hold is lost (%v)", step, err)
	}
	if links := moveStat(t, to.path("b/"+dir+"link1")).Nlink; links != 2 {
		t.Errorf("%s: the linked file has %d names", step, links)
	}
	eventually(t, step+": no draft, pin or reserved room is left", func() bool {
		here, _ := filepath.Glob(from.path("a/.vatd/tmp/*"))
		there, _ := filepath.Glob(to.path("b/.vatd/tmp/*"))
		pins, err := from.Pins(from.ctx)
		return err == nil && len(here)+len(there) == 0 && to.vat("b").ReservedBytes == 0 && !slices.ContainsFunc(pins.Pins, func(p api.Pin) bool { return p.Vat == "a" })
	})
	from.check()
	to.check()
}
