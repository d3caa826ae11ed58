package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// Ids that no account has.
const (
	accessDaemon, accessAlice, accessBob, accessCarol, accessAdmin, accessStranger = 61000, 61001, 61002, 61003, 61004, 61005
	accessWriters, accessAdmins, accessGuards                                      = 62001, 62002, 62003
)

var accessGroups = map[uint32][]uint32{accessAlice: {accessWriters}, accessBob: {accessWriters},
	accessCarol: {accessWriters, accessGuards}, accessAdmin: {accessAdmins}}

const accessConfig = `admin_group = "62002"
writer_group = "62001"
[[vat]]
name = "v"
path = "$DIR/v"
capacity = "64MiB"
[[class]]
name = "open"
curve = { shape = "constant", initial = 50 }
[[class]]
name = "limited"
curve = { shape = "constant", initial = 50 }
users = ["61001"]
groups = ["62003"]
mode = "0660"
`

type accessNode struct{ *rig.Node }

// startAccessNode runs vatd as an ordinary user with the given capabilities.
func startAccessNode(t *testing.T, capabilities string) accessNode {
	for _, tool := range []string{"setpriv", "setfacl", "curl"} {
		if _, err := exec.LookPath(tool); err != nil || os.Geteuid() != 0 {
			t.Skip("needs root, setpriv, setfacl and curl")
		}
	}
	n := accessNode{rig.New(t, "n", accessConfig)}
	n.want(0, 0, fmt.Sprintf("chown -R %d:%[1]d .", accessDaemon))
	n.Wrap = []string{"setpriv", fmt.Sprint("--reuid=", accessDaemon), fmt.Sprint("--regid=", accessDaemon), "--clear-groups",
		"--inh-caps=" + capabilities, "--ambient-caps=" + capabilities}
	n.Start()
	return n
}

// want runs a shell command as a user, in the node's folder, and checks its exit code.
func (n accessNode) want(code int, uid uint32, script string) string {
	n.T.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir = n.Dir
	cmd.Env = []string{"VATD_SOCKET=" + n.Socket, "PATH=" + strings.TrimSuffix(rig.Binary(n.T, "vatctl"), "vatctl") + ":/usr/bin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid, Groups: accessGroups[uid]}}
	r := rig.Run(n.T, cmd)
	if r.Code != code {
		n.T.Fatalf("uid %d: %s: exit %d, want %d\n%s%s", uid, script, r.Code, code, r.Stdout, r.Stderr)
	}
	return strings.TrimSpace(r.Stdout + r.Stderr)
}

func (n accessNode) says(code int, uid uint32, script, part string) {
	n.T.Helper()
	if out := n.want(code, uid, script); !strings.Contains(out, part) {
		n.T.Fatalf("uid %d: %s: printed %q, want %q", uid, script, out, part)
	}
}

func TestAccessWithRealUsers(t *testing.T) {
	n := startAccessNode(t, "+chown,+dac_override,+fowner,+lease")

	// Roles.
	n.says(0, accessStranger, "vatctl health", "healthy")
	n.says(1, accessStranger, "vatctl place open", "writer_group")
	n.says(1, accessAlice, "vatctl reclaim", "admin_group")
	n.says(1, accessAlice, "vatctl reload", "admin_group")
	for _, uid := range []uint32{0, accessDaemon, accessAdmin} {
		n.want(0, uid, "vatctl reclaim; vatctl reload")
	}

	// Directories from place take each writer's files, and nobody else's.
	for _, uid := range []uint32{accessAlice, accessBob, accessAdmin} {
		n.want(0, uid, `echo x >"$(vatctl place open --subdir a/b)/$(id -u)"`)
	}
	n.want(1, accessStranger, "touch v/open/a/b/x")
	n.want(1, accessBob, "rm -f v/open/a/b/61001")

	// put gives owner, group and mode, so that the other writers can read.
	n.says(0, accessAlice, "echo data | vatctl put open d/f; stat -c '%u %g %a' v/open/d/f", "61001 62001 640")
	n.says(0, accessBob, "vatctl get open d/f", "data")
	n.says(1, accessBob, "echo mine | vatctl put open d/f --overwrite", "may not replace")
	n.want(0, accessAlice, "echo newer | vatctl put open d/f --overwrite")
	n.want(0, accessBob, "echo first | vatctl put open d/g --overwrite")

	// get agrees with cat, whatever stands in the way.
	for _, c := range []struct {
		change string
		code   int
	}{
		{"chmod 600 v/open/d/f", 1}, {"setfacl -m u:61002:r v/open/d/f", 0}, {"setfacl -m m::x v/open/d/f", 1},
		{"setfacl -b v/open/d/f; chmod 644 v/open/d/f", 0}, {"setfacl -m u:61002:- v/open/d/f", 1}, {"setfacl -b v/open/d/f", 0},
		{"setfacl -m u:61002:rw v/open/d", 1}, {"setfacl -x u:61002 v/open/d", 0}, {"chmod 700 v", 1}, {"chmod 711 v", 0},
	} {
		n.want(0, 0, c.change)
		n.want(c.code, accessBob, "cat v/open/d/f")
		if out := n.want(c.code, accessBob, "vatctl get open d/f"); (out == "newer") != (c.code == 0) {
			t.Fatalf("after %s, get printed %q", c.change, out)
		}
	}
	n.want(0, 0, "chmod 600 v/open/d/f")
	for _, uid := range []uint32{accessAdmin, accessDaemon} {
		n.says(1, uid, "vatctl get open d/f", "may not read")
	}

	// Nothing is made in another user's directory.
	n.want(0, accessAlice, "mkdir v/open/alices")
	n.says(1, accessBob, "echo x | vatctl put open alices/x", "may not write in")
	n.says(3, accessBob, "vatctl place open --subdir alices/x", "may not write in")
	n.want(0, accessAlice, "echo x | vatctl put open alices/x")

	// A limited class keeps the other writers out, of its directories too.
	n.says(0, accessAlice, "echo secret | vatctl put limited f; stat -c '%u %g %a' v/limited/f", "61001 62003 660")
	n.want(0, accessAlice, `echo x >"$(vatctl place limited)/alices"`)
	n.want(0, accessCarol, "vatctl get limited f; echo x | vatctl put limited f --overwrite")
	n.says(1, accessBob, "vatctl get limited f", "may not use class")
	n.want(1, accessBob, "cat v/limited/alices")

	// The directories follow a reload.
	n.Configure(strings.Replace(accessConfig, `["61001"]`, `["61002"]`, 1))
	n.want(0, 0, "vatctl reload")
	n.want(0, accessBob, `echo x >"$(vatctl place limited)/bobs"`)
	n.want(1, accessAlice, "touch v/limited/late")
	n.Check()
}

func TestAccessLeavesAdoptedDirectoriesAlone(t *testing.T) {
	n := startAccessNode(t, "+chown,+dac_override,+fowner,+lease")
	n.want(0, 0, "mkdir -m 755 v/open v/open/plain; mkdir -m 700 v/open/closed; mkdir -m 775 v/open/shared; chgrp 62003 v/open/shared")
	n.want(0, accessAlice, `touch "$(vatctl place open --subdir plain)/x"`)
	n.says(3, accessAlice, "vatctl place open --subdir closed", "may not enter")
	n.says(1, accessAlice, "echo x | vatctl put open closed/x", "may not enter")
	n.want(0, accessAlice, "echo x | vatctl put open shared/x")
	n.says(0, 0, "stat -c '%g %a' v/open/closed v/open/shared", "0 700\n62003 775")
}

func TestAccessSurvivesAMove(t *testing.T) {
	n := startAccessNode(t, "+chown,+dac_override,+fowner,+lease")
	n.want(0, accessAlice, `echo x | vatctl put limited d/f
		mkdir -m 700 v/limited/own; setfacl -m u:61003:rwx v/limited/own; echo x >v/limited/own/f`)
	const rights = "getfacl -n limited limited/d limited/d/f limited/own limited/own/f"
	before := n.want(0, 0, "cd v; "+rights)
	n.Configure(accessConfig + "[[vat]]\nname = \"w\"\npath = \"$DIR/w\"\ncapacity = \"64MiB\"\n")
	n.Vatd("init")
	n.want(0, 0, "vatctl reload; vatctl rescan; vatctl drain v --wait")
	if after := n.want(0, 0, "cd w; "+rights); after != before {
		t.Errorf("the move changed\n%s\nto\n%s", before, after)
	}
}

func TestAccessWithoutPrivileges(t *testing.T) {
	n := startAccessNode(t, "-all")
	n.want(0, accessAlice, `echo x >"$(vatctl place open)/f"`)
	n.want(1, accessStranger, "touch v/open/g")
	n.says(0, accessAlice, "echo x | vatctl put open g; stat -c '%u %a' v/open/g", "61000 640")
}

func TestRightsFollowTheRealClass(t *testing.T) {
	n := startAccessNode(t, "+chown,+dac_override,+fowner,+lease")
	n.want(0, accessBob, "echo original | vatctl put open d/a; echo original | vatctl put open single")
	n.want(0, 0, "vatctl reclass open/d limited; vatctl reclass open/single limited")
	for _, call := range []string{"get open d/a", "put open d/a --overwrite", "put open single --overwrite", "put open d/b", "put open d/b --dry-run", "place open --subdir d/e"} {
		n.says(1, accessBob, "echo new | vatctl "+call, "may not use class limited")
	}
	n.says(0, accessBob, "echo new | vatctl put open other --dry-run", "would go to v")
	n.says(0, 0, "cat v/open/d/* v/open/single | uniq -c; test ! -e v/open/other", "2 original")

	// A vat is closed only on the word of those who write there.
	const report = `curl -sS --unix-socket "$VATD_SOCKET" -d '{"vat":"v"}' http://vatd/v1/failure`
	n.want(0, 0, `sed -i 's/^name = "open"/&\nusers = ["61001"]/' *.toml; vatctl reload`)
	n.says(0, accessBob, report, "forbidden")
	n.want(0, accessAlice, "vatctl health; "+report)
	n.says(1, accessAlice, "vatctl health", "avoided")
}
