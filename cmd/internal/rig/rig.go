// Package rig runs the built programs for tests and benchmarks, as a user would.
// Only tests import it.
package rig

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

var built struct {
	once sync.Once
	dir  string
	err  error
}

// Binary returns the path of vatd or vatctl, which it builds on first use.
func Binary(t testing.TB, name string) string {
	t.Helper()
	built.once.Do(func() {
		if built.dir, built.err = os.MkdirTemp("", "vatd-bin-"); built.err != nil {
			return
		}
		cmd := exec.Command("go", "build", "-o", built.dir, "github.com/vatd-project/vatd/cmd/vatd", "github.com/vatd-project/vatd/cmd/vatctl")
		out, err := cmd.CombinedOutput()
		if built.err = errors.Join(err, os.Chmod(built.dir, 0o755)); built.err != nil {
			built.err = fmt.Errorf("%w\n%s", built.err, out)
		}
	})
	if built.err != nil {
		t.Fatal(built.err)
	}
	return filepath.Join(built.dir, name)
}

// Main is a TestMain that removes the binaries afterwards.
func Main(m *testing.M) {
	m.Run()
	if built.dir != "" {
		_ = os.RemoveAll(built.dir)
	}
}

// A Node is a vatd process with a folder of its own.
type Node struct {
	T      testing.TB
	Dir    string
	Socket string
	Client *client.Client
	// Wrap, if set, is a command that vatd is run under.
	Wrap []string
	// Program, if set, is started instead of today's vatd.
	Program string
	Process *os.Process

	name   string
	exited chan error
}

// New configures a node and marks its vats, but does not start it.
func New(t testing.TB, name, config string) *Node {
	t.Helper()
	dir, err := os.MkdirTemp("", "vatd-") // t.TempDir is too long for a socket
	Must(t, err)
	Must(t, os.Chmod(dir, 0o755))
	n := &Node{T: t, Dir: dir, Socket: dir + "/vatd.sock", Client: client.New(dir + "/vatd.sock"), name: name}
	t.Cleanup(func() {
		if n.Process != nil {
			n.Kill()
		}
		if log := n.Log(); t.Failed() {
			t.Logf("the end of %s's log:\n%s", name, log[max(len(log)-6000, 0):])
		}
		Must(t, os.RemoveAll(dir))
	})
	n.Configure(config)
	if r := n.Vatd("init"); r.Code != 0 {
		t.Fatalf("vatd init: %s", r.Stderr)
	}
	return n
}

// Configure writes the configuration. The text continues a [node] section that
// has the name, state_dir and socket, and $DIR in it stands for the node's folder.
func (n *Node) Configure(config string) {
	text := fmt.Sprintf("[node]\nname = %q\nstate_dir = \"$DIR/state\"\nsocket = %q\n%s", n.name, n.Socket, config)
	Must(n.T, os.WriteFile(n.Dir+"/vatd.toml", []byte(strings.ReplaceAll(text, "$DIR", n.Dir)), 0o644))
}

// Launch starts the daemon and does not wait.
func (n *Node) Launch() {
	n.T.Helper()
	log, err := os.OpenFile(n.Dir+"/log", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	Must(n.T, err)
	defer log.Close()
	args := append(append([]string{}, n.Wrap...), cmp.Or(n.Program, Binary(n.T, "vatd")), "--config", n.Dir+"/vatd.toml")
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	Must(n.T, cmd.Start())
	exited := make(chan error, 1)
	n.Process, n.exited = cmd.Process, exited
	go func() { exited <- cmd.Wait() }()
}

// Start starts the daemon, and waits until none of its vats is being scanned.
func (n *Node) Start() *Node {
	n.T.Helper()
	n.Launch()
	Eventually(n.T, "vatd has started", func() bool {
		if len(n.exited) > 0 {
			n.T.Fatalf("vatd has exited:\n%s", n.Log())
		}
		s, err := n.Client.Status(n.T.Context())
		for _, v := range s.Vats {
			if v.Node == n.name && v.State == api.StateScanning {
				return false
			}
		}
		return err == nil
	})
	return n
}

// Stop ends the daemon cleanly.
func (n *Node) Stop() {
	n.T.Helper()
	Must(n.T, n.end(syscall.SIGTERM))
}

// Kill ends the daemon with SIGKILL.
func (n *Node) Kill() { _ = n.end(syscall.SIGKILL) }

func (n *Node) end(signal os.Signal) error {
	_ = n.Process.Signal(signal) // it may have ended by itself
	err := <-n.exited
	n.Process = nil
	n.Client.Close()
	return err
}

// Log is what the daemon has printed.
func (n *Node) Log() string {
	text, _ := os.ReadFile(n.Dir + "/log") // there is none before the first start
	return string(text)
}

// Result is how a program ended.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs a command to its end.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Vatd runs a subcommand of vatd on the node's configuration.
func (n *Node) Vatd(args ...string) Result {
	n.T.Helper()
	return Run(n.T, exec.Command(Binary(n.T, "vatd"), append(args, "--config", n.Dir+"/vatd.toml")...))
}

// Command prepares a run of vatctl against the node.
func (n *Node) Command(stdin io.Reader, args ...string) *exec.Cmd {
	cmd := exec.Command(Binary(n.T, "vatctl"), args...)
	cmd.Stdin, cmd.Env = stdin, append(os.Environ(), "VATD_SOCKET="+n.Socket, "TMPDIR="+n.Dir)
	return cmd
}

// Ctl runs vatctl against the node.
func (n *Node) Ctl(args ...string) Result {
	n.T.Helper()
	return Run(n.T, n.Command(nil, args...))
}

// JSON runs vatctl --json, which must succeed, and decodes what it prints.
func JSON[T any](n *Node, args ...string) (out T) {
	n.T.Helper()
	r := n.Ctl(append([]string{"--json"}, args...)...)
	if r.Code != 0 {
		n.T.Fatalf("vatctl %q: exit %d: %s", args, r.Code, r.Stderr)
	}
	Must(n.T, json.Unmarshal([]byte(r.Stdout), &out))
	return out
}

// Check runs the consistency checker.
func (n *Node) Check() {
	n.T.Helper()
	if checked, err := n.Client.Check(n.T.Context()); err != nil || len(checked.Findings) > 0 {
		n.T.Fatalf("the checker found %q (%v)", checked.Findings, err)
	}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition, and ends the test if it does not come.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}
