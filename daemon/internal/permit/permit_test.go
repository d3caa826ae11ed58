package permit

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/server"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// as runs fn on a thread that has the caller's ids, and that ends with it.
func as(t *testing.T, c server.Caller, fn func() error) error {
	t.Helper()
	var switched error
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		groups := []int{}
		for _, g := range c.Groups {
			groups = append(groups, int(g))
		}
		switched = errors.Join(unix.Setgroups(groups), unix.Setfsgid(int(c.GID)), unix.Setfsuid(int(c.UID)))
		result <- fn()
	}()
	err := <-result
	must(t, switched)
	return err
}

// TestAgreesWithTheKernel draws owners, modes and ACLs for a file and the
// directories above it, and has each caller really try.
func TestAgreesWithTheKernel(t *testing.T) {
	if _, err := exec.LookPath("setfacl"); err != nil || os.Geteuid() != 0 {
		t.Skip("needs root and setfacl")
	}
	top, err := os.MkdirTemp("", "vatd-")
	must(t, err)
	defer func() { must(t, os.RemoveAll(top)) }()
	must(t, os.Chmod(top, 0o755))
	random := rand.New(rand.NewPCG(1, 2))
	id := func() uint32 { return 61000 + random.Uint32N(3) }
	rounds := 600
	if testing.Short() {
		rounds = 150
	}
	var restore strings.Builder
	for round := range rounds {
		dir := fmt.Sprintf("%s/%d/vat/class", top, round)
		must(t, errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(dir+"/file", nil, 0o644)))
		for _, path := range []string{dir + "/file", dir, filepath.Dir(dir), filepath.Dir(filepath.Dir(dir))} {
			rights := func() string { // directories are mostly open, or few callers would get far
				if path != dir+"/file" && random.IntN(4) > 0 {
					return []string{"r-x", "rwx"}[random.IntN(2)]
				}
				return []string{"---", "--x", "-w-", "-wx", "r--", "r-x", "rw-", "rwx"}[random.IntN(8)]
			}
			fmt.Fprintf(&restore, "# file: %s\n# owner: %d\n# group: %d\n# flags: --%c\nuser::%s\ngroup::%s\nother::%s\n",
				path, id(), id(), "-t"[random.IntN(2)], rights(), rights(), rights())
			if random.IntN(2) == 0 {
				fmt.Fprintf(&restore, "user:%d:%s\ngroup:%d:%s\nmask::%s\n", id(), rights(), id(), rights(), rights())
			}
			restore.WriteString("\n")
		}
	}
	setfacl := exec.Command("setfacl", "--restore=-")
	setfacl.Stdin = strings.NewReader(restore.String())
	if out, err := setfacl.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	outcomes := map[string]int{}
	compare := func(what string, c server.Caller, path string, ours, kernels error) {
		if _, denied := errors.AsType[*Denial](ours); denied != (kernels != nil) || !denied && ours != nil {
			t.Fatalf("%s of %s by %+v: we say %v, and the kernel %v", what, path, c, ours, kernels)
		}
		outcomes[fmt.Sprint(what, ours == nil)]++
	}
	for round := range rounds {
		root := fmt.Sprintf("%s/%d/vat", top, round)
		path := root + "/class/file"
		file, err := os.Open(path)
		must(t, err)
		var c server.Caller
		for range 4 {
			c = server.Caller{UID: id(), GID: id(), Groups: []uint32{id()}[:random.IntN(2)]}
			compare("read", c, path, Read(c, root, "class/file", file), as(t, c, func() error { _, err := os.ReadFile(path); return err }))
		}
		// Replace takes the way into the class's directory as given.
		if as(t, c, func() error { _, err := os.Lstat(path); return err }) == nil {
			ours := Replace(c, root, "class/file")
			compare("replace", c, path, ours, as(t, c, func() error {
				if os.Truncate(path, 0) == nil {
					return nil
				}
				return errors.Join(os.WriteFile(path+".new", nil, 0o600), os.Rename(path+".new", path))
			}))
		}
		must(t, file.Close())
	}
	for _, outcome := range []string{"readtrue", "readfalse", "replacetrue", "replacefalse"} {
		if outcomes[outcome] < rounds/20 {
			t.Errorf("the draws are one-sided: %v", outcomes)
		}
	}
	t.Log(outcomes)
}

func TestASwappedFileIsNotJudgedByItsSuccessor(t *testing.T) {
	root := t.TempDir()
	must(t, errors.Join(os.WriteFile(root+"/a", nil, 0o600), os.WriteFile(root+"/b", nil, 0o644)))
	file, err := os.Open(root + "/a")
	must(t, err)
	defer file.Close()
	must(t, os.Rename(root+"/b", root+"/a"))
	if err := Read(server.Caller{UID: uint32(os.Geteuid())}, root, "a", file); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("got %v", err)
	}
}

func TestNFS4EntriesThatNameSomebodyOnlyDeny(t *testing.T) {
	type entry struct {
		kind, flags, rights uint32
		who                 string
	}
	const allow, deny, readData, execute = 0, 1, 0x1, 0x20
	w := walker{caller: server.Caller{UID: 7, GID: 8}, stat: unix.Stat_t{Uid: 1, Gid: 8}}
	for _, c := range []struct {
		entries []entry
		want    uint32
		allowed bool
	}{
		{[]entry{{allow, 0, readData, "OWNER@"}}, read, false},
		{[]entry{{deny, 0, readData, "OWNER@"}, {allow, 0, readData, "GROUP@"}}, read, true},
		{[]entry{{allow, 0, readData, "EVERYONE@"}}, search, false},
		{[]entry{{allow, 0, execute, "EVERYONE@"}}, search, true},
		{[]entry{{allow, 0, readData, "a@example.net"}}, read, false},
		{[]entry{{deny, 0, readData, "a@example.net"}, {allow, 0, readData, "EVERYONE@"}}, read, false},
		{[]entry{{deny, 8, readData, "a@example.net"}, {allow, 0, readData, "EVERYONE@"}}, read, true},
	} {
		acl := binary.BigEndian.AppendUint32(nil, uint32(len(c.entries)))
		for _, e := range c.entries {
			for _, word := range []uint32{e.kind, e.flags, e.rights, uint32(len(e.who))} {
				acl = binary.BigEndian.AppendUint32(acl, word)
			}
			acl = append(append(acl, e.who...), make([]byte, -len(e.who)&3)...)
		}
		if w.nfs4Allows(acl, c.want) != c.allowed || w.nfs4Allows(acl[:len(acl)-4], c.want) {
			t.Errorf("%+v", c)
		}
	}
}
