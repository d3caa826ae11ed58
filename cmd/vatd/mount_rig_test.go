package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

var mountVats = []string{"a", "b", "c"}

const mountClasses = `[[class]]
name = "video"
curve = { shape = "exponential", initial = 50, half_life = "1h" }
bundles = ["video/events/*"]
sidecars = [".jpg", ".json"]
[[class]]
name = "plain"
curve = { shape = "constant", initial = 50 }
[[class]]
name = "onlya"
vats = ["a"]
curve = { shape = "constant", initial = 50 }
[[class]]
name = "onlyb"
vats = ["b"]
match = ["adopted/**/*.log"]
curve = { shape = "constant", initial = 50 }
`

func mountConfig(capacity string) (config string) {
	for _, name := range mountVats {
		config += fmt.Sprintf("[[vat]]\nname = %q\npath = \"$DIR/%[1]s\"\ncapacity = %q\n", name, capacity)
	}
	return config + mountClasses
}

// A mounted is a node, and a 'vatd mount' of it at the folder m in the node's own.
type mounted struct {
	*rig.Node
	root    string
	process *exec.Cmd
}

func needsMount(t testing.TB, programs ...string) {
	t.Helper()
	if os.Geteuid() != 0 || unix.Access("/dev/fuse", unix.W_OK) != nil {
		t.Skip("needs root and /dev/fuse")
	}
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			t.Skip("needs " + program)
		}
	}
}

// startMounted starts a daemon with three vats, and mounts them.
func startMounted(t *testing.T, programs ...string) *mounted {
	needsMount(t, programs...)
	return mountNode(rig.New(t, "n", mountConfig("256MiB")).Start())
}

func mountNode(n *rig.Node) *mounted {
	m := &mounted{Node: n, root: n.Dir + "/m"}
	rig.Must(n.T, os.Mkdir(m.root, 0o755))
	n.T.Cleanup(func() {
		m.killMount()
		_ = unix.Unmount(m.root, unix.MNT_DETACH) // the test may have done so
		if log := m.mountLog(); n.T.Failed() {
			n.T.Logf("the end of the mount's log:\n%s", log[max(len(log)-4000, 0):])
		}
	})
	m.mount()
	return m
}

func (m *mounted) mount() {
	log, err := os.OpenFile(m.Dir+"/mount.log", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o644)
	rig.Must(m.T, err)
	defer log.Close()
	m.process = exec.Command(rig.Binary(m.T, "vatd"), "mount", "--config", m.Dir+"/vatd.toml", m.root)
	m.process.Stderr, m.process.SysProcAttr = log, &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	rig.Must(m.T, m.process.Start())
	m.awaitLog("mounted")
}

func (m *mounted) killMount() { _, _ = m.process.Process.Kill(), m.process.Wait() } // it may have ended already

func (m *mounted) mountLog() string {
	text, _ := os.ReadFile(m.Dir + "/mount.log") // there is none if the mount never started
	return string(text)
}

func (m *mounted) awaitLog(part string) {
	m.T.Helper()
	rig.Eventually(m.T, "the mount logs "+part, func() bool { return strings.Contains(m.mountLog(), part) })
}

// sh runs a script as root in the node's folder. It must succeed.
func (m *mounted) sh(script string) string {
	m.T.Helper()
	return accessNode{m.Node}.want(0, 0, script)
}

func (m *mounted) prints(script, want string) {
	m.T.Helper()
	if got := strings.Join(strings.Fields(m.sh(script)), " "); got != want {
		m.T.Fatalf("%s: printed %q, want %q", script, got, want)
	}
}

// vatsWith names the vats that have something which matches a pattern, as in "ac".
func (m *mounted) vatsWith(pattern string) (vats string) {
	for _, name := range mountVats {
		if matches, _ := filepath.Glob(filepath.Join(m.Dir, name, pattern)); len(matches) > 0 {
			vats += name
		}
	}
	return vats
}

func (m *mounted) wantOn(vats, pattern string) {
	m.T.Helper()
	if got := m.vatsWith(pattern); got != vats {
		m.T.Fatalf("%s is on the vats %q, want %q", pattern, got, vats)
	}
}

// isWritten reports whether a file on a vat is open for writing, by the daemon's own test.
func (m *mounted) isWritten(path string) bool {
	file, err := os.Open(m.Dir + "/" + path)
	rig.Must(m.T, err)
	defer file.Close()
	_, err = unix.FcntlInt(file.Fd(), unix.F_SETLEASE, unix.F_RDLCK)
	return err != nil
}

// open opens a file under the mount. Package os would have the kernel poll it.
func (m *mounted) open(path string, flags int) *os.File {
	m.T.Helper()
	fd, err := unix.Open(m.root+"/"+path, flags|unix.O_CLOEXEC, 0o644)
	rig.Must(m.T, err)
	file := os.NewFile(uintptr(fd), path)
	m.T.Cleanup(func() { _ = file.Close() }) // the test may have done so
	return file
}

// mergerfs mounts directories as one, and returns its process.
func mergerfs(t testing.TB, from, dir, options string) *os.Process {
	rig.Must(t, os.MkdirAll(dir, 0o755))
	cmd := exec.Command("mergerfs", "-f", "-o", options, from, dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	rig.Must(t, cmd.Start())
	t.Cleanup(func() { _, _, _ = cmd.Process.Kill(), cmd.Wait(), unix.Unmount(dir, unix.MNT_DETACH) })
	rig.Eventually(t, "mergerfs has mounted", func() bool {
		var fs unix.Statfs_t
		return unix.Statfs(dir, &fs) == nil && fs.Type == unix.FUSE_SUPER_MAGIC
	})
	return cmd.Process
}
