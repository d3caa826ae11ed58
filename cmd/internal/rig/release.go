package rig

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// ReleasedVatd builds the daemon of the last release out of git's history, and returns its path.
func ReleasedVatd(t testing.TB) string {
	t.Helper()
	root := strings.TrimSpace(Output(t, ".", "go", "list", "-m", "-f", "{{.Dir}}"))
	names, err := os.ReadFile(root + "/cmd/internal/released/testdata/names.txt")
	Must(t, err)
	dir := Extract(t, root, string(regexp.MustCompile(`(?m)^release (\w+)`).FindSubmatch(names)[1]))
	Output(t, dir, "go", "build", "-o", "bin/vatd", "./cmd/vatd")
	return dir + "/bin/vatd"
}

// Extract returns a folder with the files of a commit of the clone at root. Without that commit it skips the test.
func Extract(t testing.TB, root, commit string) string {
	t.Helper()
	if exec.Command("git", "-C", root, "cat-file", "-e", commit).Run() != nil {
		t.Skipf("needs git, and a clone that has the release, commit %s", commit)
	}
	dir := t.TempDir()
	Output(t, root, "git", "archive", "--output", dir+"/release.tar", commit)
	Output(t, dir, "tar", "-xf", "release.tar")
	return dir
}

// Output returns what a command prints in a folder. It must succeed.
func Output(t testing.TB, dir string, args ...string) string {
	t.Helper()
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = dir
	r := Run(t, cmd)
	if r.Code != 0 {
		t.Fatalf("%q: exit %d: %s", args, r.Code, r.Stderr)
	}
	return r.Stdout
}
