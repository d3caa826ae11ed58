package installed

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// await is rig.Eventually for conditions that cost a process to ask.
func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// debianTree returns a minimal system of this machine's Debian release. Making
// one takes a minute, so it is kept in the user's cache directory.
func debianTree(t *testing.T) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	rig.Must(t, err)
	release := sh(t, "/", `. /etc/os-release; echo "$VERSION_CODENAME"`)
	tree := cache + "/vatd-test/debian-" + release
	if _, err := os.Stat(tree); err == nil {
		return tree
	}
	mirror, err := url.Parse(sh(t, "/", `apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $RELEASE" | head -n 1`, "RELEASE="+release))
	if err != nil || mirror.Host == "" {
		t.Skip("needs a Debian mirror in apt's sources")
	}
	rig.Must(t, os.MkdirAll(cache+"/vatd-test", 0o700))
	draft, err := os.MkdirTemp(cache+"/vatd-test", "draft-")
	rig.Must(t, err)
	// In a mount namespace, so that nothing is left mounted in the tree. A mirror
	// may be private, so its name is kept out of the cache and of the test's log.
	_, err = shell(draft, `
		unshare --mount debootstrap --variant=minbase --include=systemd,systemd-sysv,dbus "$RELEASE" . "$MIRROR"
		rm -rf etc/apt/sources.list var/lib/apt/lists var/cache/apt var/log/bootstrap.log
		chmod 755 .`, "RELEASE="+release, "MIRROR="+mirror.String())
	if err != nil {
		t.Fatal(strings.ReplaceAll(errors.Join(err, os.RemoveAll(draft)).Error(), mirror.Hostname(), "MIRROR"))
	}
	if os.Rename(draft, tree) != nil { // another run was quicker
		rig.Must(t, os.RemoveAll(draft))
	}
	return tree
}

// A container runs systemd on a Debian tree, with no network. What it writes stays in memory.
type container struct {
	t    *testing.T
	init string // the host's number for its first process
}

// boot starts a container that sees the directory shared as /mnt.
func boot(t *testing.T, shared string) *container {
	t.Helper()
	log, err := os.Create(t.TempDir() + "/console")
	rig.Must(t, err)
	defer log.Close()
	// Containers that are started from one cgroup share theirs, so two test runs take turns.
	tree, err := os.Open(debianTree(t))
	rig.Must(t, err)
	t.Cleanup(func() { rig.Must(t, tree.Close()) })
	rig.Must(t, syscall.Flock(int(tree.Fd()), syscall.LOCK_EX))
	// With a /run of its own, nspawn does not meet this machine's systemd.
	nspawn := exec.Command("unshare", "--mount", "sh", "-ec", `mount -t tmpfs run /run; exec "$@"`, "sh",
		"systemd-nspawn", "-b", "--register=no", "--keep-unit", "--private-network", "--link-journal=no", "--console=pipe",
		"--volatile=overlay", "--resolv-conf=off", "--timezone=off", "--machine=vatd-test", "--directory="+tree.Name(), "--bind-ro="+shared+":/mnt")
	nspawn.Stdout, nspawn.Stderr = log, log
	nspawn.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	rig.Must(t, nspawn.Start())
	c := &container{t: t}
	t.Cleanup(func() {
		if t.Failed() {
			journal, _ := c.try("journalctl --no-pager -n 60")
			t.Logf("the console:\n%s\nthe journal:\n%s", read(t, log.Name()), journal)
		}
		_, _ = nspawn.Process.Signal(syscall.SIGTERM), nspawn.Wait() // an orderly shutdown
	})
	await(t, "the container has booted", func() bool {
		c.init = strings.TrimSpace(read(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", nspawn.Process.Pid)))
		// Until the child has become the container's systemd, its namespaces and root may be the host's.
		if name, _ := os.ReadFile("/proc/" + c.init + "/comm"); string(name) != "systemd\n" {
			c.init = ""
			return false
		}
		state, _ := c.try("systemctl is-system-running")
		return state == "running" || state == "degraded"
	})
	return c
}

// try runs a script in the container, as root.
func (c *container) try(script string) (string, error) {
	if c.init == "" {
		return "", errors.New("the container is not running")
	}
	out, err := exec.Command("nsenter", "--target", c.init, "--all", "--root", "--wd", "env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec", script).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out)), err
}

func (c *container) run(script string) string {
	c.t.Helper()
	out, err := c.try(script)
	rig.Must(c.t, err)
	return out
}

// await waits until a script succeeds.
func (c *container) await(script string) {
	c.t.Helper()
	await(c.t, script, func() bool { _, err := c.try(script); return err == nil })
}
