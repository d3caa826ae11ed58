package main

import (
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

func TestMountKeepsTheClassOfARenamedDirectory(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir -p a/video/x; vatctl reclass m/video/x plain; mv m/video/x m/video/y; vatctl rescan")
	rig.Eventually(t, "the class has followed", func() bool { return m.sh("grep -c video/y a/.vatd/pins || true") == "1" })
	m.killMount() // the next one reads the pins at once
	m.mount()
	m.sh("for f in 1 2 3 4; do echo >m/video/y/$f; done; vatctl rescan")
	for _, f := range []string{"1", "2", "3", "4"} {
		if e := rig.JSON[api.Explanation](m.Node, "explain", m.root+"/video/y/"+f); e.Class != "plain" {
			t.Errorf("file %s on vat %s is of class %s", f, e.Vat, e.Class)
		}
	}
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
