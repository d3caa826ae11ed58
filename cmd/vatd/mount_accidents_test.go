package main

import (
	"errors"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

func TestMountPassesPinsToAReplacementOnAnotherVat(t *testing.T) {
	m := startMounted(t)
	m.sh(`mkdir a/video b/video; echo old >a/video/f; for f in 1 2; do echo $f >b/video/draft$f; done
vatctl hold m/video/f --for 1h --reason claim; vatctl reclass m/video/f plain; mv m/video/draft1 m/video/f; vatctl rescan`)
	m.wantOn("b", "video/f")
	pins := rig.JSON[api.Pins](m.Node, "holds").Pins
	if len(pins) != 1 || !strings.HasSuffix(string(pins[0].Path), "/b/video/f") || !pins[0].Held || pins[0].Until.IsZero() || pins[0].Reason != "claim" || pins[0].Class != "plain" {
		t.Fatalf("the pins are %+v", pins)
	}
	// Without the daemon the hold cannot be passed on, so the held file stays.
	m.Kill()
	m.prints("echo 3 >a/video/draft3; ! mv m/video/draft3 m/video/f 2>/dev/null && cat m/video/f", "1")
	m.prints("mv m/video/draft2 m/video/f; cat m/video/f", "2")
}

func TestMountFindsFilesAfterTheirDrainedVatIsTakenOut(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir a/video; echo kept >a/video/f; vatctl rescan")
	m.open("video/f", unix.O_PATH) // so that the kernel does not forget it
	m.Ctl("drain", "a")
	rig.Eventually(t, "the file has moved", func() bool { return !strings.Contains(m.vatsWith("video/f"), "a") })
	m.sh("mv a unplugged")
	rig.Eventually(t, "the vat is missed", func() bool { m.sh("df m"); return strings.Contains(m.mountLog(), "a vat is missing") })
	m.prints("cat m/video/f", "kept")
}

func TestMountReplacesOnlyWhatTheCallerMayRemove(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir -m 777 a/d; mkdir -m 755 b/d; echo theirs >b/d/f")
	accessNode{m.Node}.says(1, accessBob, "echo mine >m/d/draft; mv -f m/d/draft m/d/f", "denied")
	m.prints("cat b/d/f m/d/draft", "theirs mine")
}

func (m *mounted) wantClass(class string, paths ...string) {
	m.T.Helper()
	for _, path := range paths {
		if e := rig.JSON[api.Explanation](m.Node, "explain", m.root+"/"+path); e.Class != class {
			m.T.Errorf("%s on vat %s is of class %s, want %s", path, e.Vat, e.Class, class)
		}
	}
}

func TestMountKeepsTheClassOfARenamedDirectory(t *testing.T) {
	m := startMounted(t)
	m.sh(`mkdir -p a/video/x; echo >c/video-draft; vatctl reclass m/video/x onlyb; cd m/video
mv x y; mkdir x; for f in 1 2 3; do echo >y/$f; echo >x/$f; done; mv ../video-draft y/4; vatctl rescan`)
	m.wantOn("b", "video/y/[123]")
	m.wantClass("onlyb", "video/y/1", "video/y/2", "video/y/3", "video/y/4")
	m.wantClass("video", "video/x/1", "video/x/2", "video/x/3")
}

func TestClassFollowsADirectoryThatIsRenamedOnItsVat(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir -p a/video/x; vatctl reclass video/x onlyb")
	m.Stop()
	m.sh("mv a/video/x a/video/y; mkdir -p c/video/y; echo >c/video/y/meanwhile")
	m.Start()
	rig.Eventually(t, "every vat knows the new name alone", func() bool {
		return m.sh("cat [abc]/.vatd/pins | grep -o 'video/[xy]' | xargs") == "video/y video/y video/y"
	})
	m.sh("echo | vatctl put video y/put; dir=$(vatctl place video --subdir y); echo >${dir:?}/placed; vatctl rescan")
	m.wantOn("b", "video/y/p*")
	m.wantClass("onlyb", "video/y/put", "video/y/placed", "video/y/meanwhile")
}

func TestMountHidesNoFileOfAMissingVat(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir a/video b/video; echo old | tee a/video/log a/video/playlist >a/notes; vatctl rescan; mv a unplugged")
	m.Stop()
	m.Start() // what the vat had is known from an earlier run
	rig.Eventually(t, "the vat is missed", func() bool { return m.sh("ls m/video") == "" })
	rig.Eventually(t, "a new name can be appended to", func() bool { return m.sh("echo new >>m/video/fresh || true") == "" && m.vatsWith("video/fresh") != "" })
	refused := func(path string, flags int, want error) {
		t.Helper()
		if _, err := unix.Open(m.root+"/"+path, flags|unix.O_CREAT|unix.O_RDWR, 0o644); !errors.Is(err, want) {
			t.Errorf("opening %s with flags %#o gave %v, want %v", path, flags, err, want)
		}
	}
	refused("video/log", unix.O_APPEND, unix.EIO)
	refused("notes", 0, unix.EIO)
	refused("video/log", unix.O_EXCL, unix.EEXIST)
	m.Kill()
	refused("video/log", unix.O_APPEND, unix.EIO)
	m.sh("echo new >m/video/playlist; mktemp -p m/video; mv unplugged a")
	rig.Eventually(t, "the vat is back", func() bool { return strings.Contains(m.sh("ls m"), "notes") })
	m.prints("cat m/video/log m/notes m/video/playlist", "old old new")
}

func TestMountRenamesOlderNamesakesAlong(t *testing.T) {
	m := startMounted(t)
	m.sh(`echo stale >a/f; echo rotated >a/f.1; touch -d 2021-01-01 a/f; echo fresh >b/f; mkdir c/old; mv m/f m/f.1; mv m/f.1 m/old/f`)
	m.prints("cd m; find . -type f; cat old/f ../a/old/f", "./old/f fresh stale")
	m.wantOn("", ".vatd/rename-*")
}

func TestMountFinishesARenameOnlyForWhatItWasAbout(t *testing.T) {
	needsMount(t)
	n := rig.New(t, "n", mountConfig("256MiB"))
	// Of three copies the first was renamed. Since then an older directory has taken the third's place.
	accessNode{n}.want(0, 0, `mkdir a/new b/old c/old c/other; touch b/old/follows c/other/stays
id() { stat -c '"inode": %i, "born": %.9W' $1 | tr -d .; }
echo "{\"format\": 1, \"from\": \"old\", \"to\": \"new\", $(id a/new),
\"follow\": [{\"vat\": \"b\", $(id b/old)}, {\"vat\": \"c\", $(id c/old)}]}" >a/.vatd/rename-left
mv -T c/other c/old`)
	m := mountNode(n)
	m.prints("cd m; echo */*", "new/follows old/stays")
	m.wantOn("", ".vatd/rename-*")
}

func TestMountShowsNoOldNamesakeOfAFileThatIsDatedBack(t *testing.T) {
	m := startMounted(t)
	m.sh(`echo stale >a/f; touch -d 2021-01-01 a/f; echo fresh >b/f; echo restored >backup; touch -d 2020-01-01 backup; cp -p backup m/f`)
	m.killMount()
	m.mount()
	m.prints("cat m/f a/f", "restored stale")
}

func TestMountPutsNothingOnADrainedVat(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir a/video; head -c 1M /dev/zero | tee b/ballast >c/ballast; vatctl rescan; vatctl drain a")
	m.killMount() // the next one asks the daemon at once
	m.mount()
	rig.Eventually(t, "a link goes elsewhere", func() bool {
		m.sh("ln -sf f m/video/link")
		return m.vatsWith("video/link") != "a"
	})
	m.Kill()
	m.sh("echo >m/video/f; mkdir m/video/d")
	m.wantOn("b", "video/d")
	if strings.Contains(m.vatsWith("video/*"), "a") {
		t.Fatal("the drained vat has a new file")
	}
}
