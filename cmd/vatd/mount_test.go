package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

func TestMountPlacesByClassAndKeepsFellowsTogether(t *testing.T) {
	m := startMounted(t)
	place := func(round string) {
		m.sh(`r=` + round + `; cd m; mkdir -p video/$r onlya adopted/x
for i in $(seq 9); do
	mkdir -p video/events/$r$i/sub
	for f in $r/$i.mp4 $r/$i.jpg $r/$i.mp4.json $r/first$i.jpg $r/first$i.mkv events/$r$i/1 events/$r$i/2 events/$r$i/sub/3; do
		head -c 50000 /dev/zero >video/$f
	done
	echo >onlya/$r$i; echo >adopted/x/$r$i.log
	echo >../c/video/$r/direct$i.avi; echo >video/$r/direct$i.jpg
done`)
		for i := 1; i <= 9; i++ {
			for _, fellows := range []string{"video/%s/%d.*", "video/%s/first%d.*", "video/%s/direct%d.*", "video/events/%s%d"} {
				if fellows = fmt.Sprintf(fellows, round, i); len(m.vatsWith(fellows)) != 1 {
					t.Errorf("%s is on the vats %q", fellows, m.vatsWith(fellows))
				}
			}
		}
		m.wantOn("a", "onlya/*")
		m.wantOn("b", "adopted/x/*")
		if len(m.vatsWith("video/"+round+"/?.mp4")+m.vatsWith("video/events/"+round+"*")) < 3 {
			t.Errorf("the files of round %s were not spread", round)
		}
	}
	m.sh("mkdir -p c/video/up c/video/down")
	place("up")

	// The burst leaves the mount with vats picked for more of its class.
	m.sh("mkdir m/video/special; for i in $(seq 40); do : >m/video/$i; done; vatctl reclass m/video/special onlyb; for i in 1 2 3 4; do echo >m/video/special/$i; done")
	m.wantOn("b", "video/special/*")

	m.Kill()
	place("down")
	m.Start()
	m.awaitLog("the daemon places files again")

	m.sh("head -c 9M /dev/zero | tee a/ballast >b/ballast; vatctl rescan; echo >m/notes")
	m.wantOn("c", "notes")
	m.prints("! ls m/.vatd 2>/dev/null && ! mkdir m/.vatd 2>/dev/null && ls -A m", "adopted ballast notes onlya video")
	m.prints("df -BM --output=size m | tail -1", "768M")
}

func TestMountRefusesWithENOSPC(t *testing.T) {
	needsMount(t)
	m := mountNode(rig.New(t, "n", mountConfig("1MiB")).Start())
	m.sh("mkdir m/onlya; vatctl hold m/onlya; head -c 2M /dev/zero >m/onlya/held; vatctl rescan")
	rig.Eventually(t, "a new file is refused", func() bool {
		return errors.Is(os.WriteFile(m.root+"/onlya/more", nil, 0o644), unix.ENOSPC) || os.Remove(m.root+"/onlya/more") != nil
	})
	m.awaitLog("no vat takes this onlya data")
	rig.Eventually(t, "the daemon logs the refusal", func() bool { return strings.Contains(m.Ctl("log").Stdout, "refused") })
	if e := rig.JSON[api.Explanation](m.Node, "explain", m.root+"/onlya/held"); !e.Present || e.Vat != "a" {
		t.Fatalf("explain says %+v", e)
	}
	m.sh("cd m/onlya; vatctl release .; vatctl reclaim")
	if e := rig.JSON[api.Explanation](m.Node, "explain", m.root+"/onlya/held"); e.Present || e.Decision == nil {
		t.Fatalf("after the release, explain says %+v", e)
	}
}

func TestMountKeepsAFileOpenForWritingExactlyAsLongAsItsCaller(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir m/onlya")
	const onVat = "a/onlya/f"
	free := func() bool { return !m.isWritten(onVat) }
	creator := m.open("onlya/f", unix.O_CREAT|unix.O_RDWR)
	m.open("onlya/f", unix.O_RDONLY) // and outlasts every writer
	rig.Must(t, creator.Truncate(4096))
	mapped, err := unix.Mmap(int(creator.Fd()), 0, 4096, unix.PROT_WRITE, unix.MAP_SHARED)
	rig.Must(t, errors.Join(err, creator.Close()))
	m.sh("cat m/onlya/f >/dev/null") // by now a release would have arrived
	if free() {
		t.Fatal("a file that is mapped for writing could be deleted")
	}
	rig.Must(t, unix.Munmap(mapped))
	rig.Eventually(t, "the creator has let go", free)
	writer := m.open("onlya/f", unix.O_WRONLY)
	if free() {
		t.Fatal("a file that is open for writing could be deleted")
	}
	// The daemon has to hear of data that bypasses the mount.
	m.Check()
	_, err = writer.Write(make([]byte, 9999))
	rig.Must(t, err)
	m.Check()
	rig.Must(t, writer.Close())
	rig.Eventually(t, "the writer has let go", free)
}

func TestMountFollowsAMove(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir a/video; for f in read closed written; do echo old >a/video/$f; done; vatctl rescan")
	const numbers = "stat -c %i m/video m/video/read m/video/closed | xargs"
	before := m.sh(numbers)
	reader, writer := m.open("video/read", unix.O_RDONLY), m.open("video/written", unix.O_WRONLY|unix.O_APPEND)
	m.Ctl("drain", "a")
	rig.Eventually(t, "the closed files have moved", func() bool { return !strings.Contains(m.vatsWith("video/[rc]*"), "a") })
	m.wantOn("a", "video/written")
	_, err := writer.WriteString("new\n")
	rig.Must(t, errors.Join(err, writer.Close()))
	// These must reach the copies, although the original of one is still open.
	m.sh("chmod 600 m/video/read; echo new >>m/video/read; echo new >>m/video/closed")
	m.prints("cat [bc]/video/read [bc]/video/closed m/video/written; stat -c %a [bc]/video/read", "old new old new old new 600")
	m.prints(numbers, before)
	if text, err := io.ReadAll(reader); err != nil || string(text) != "old\n" {
		t.Fatalf("the reader got %q, %v", text, err)
	}
}

func TestMountMergesNamesakes(t *testing.T) {
	m := startMounted(t)
	m.sh(`mkdir -p a/d/sub b/d/sub c/d c/full/x c/empty; echo 1 >a/d/sub/1; echo 2 >b/d/sub/2
echo moving >a/d/twice; cp -p a/d/twice b/d/twice; cp -p a/d/twice a/d/gone; cp -p a/d/twice c/d/gone
echo stale >a/d/both; touch -d 2020-01-01 a/d/both; echo fresh >c/d/both`)
	m.prints("ls m/d m/d/sub; cat m/d/both", "m/d: both gone sub twice m/d/sub: 1 2 fresh")
	m.sh("rm m/d/gone; mv m/d/twice m/d/once; ln m/d/sub/2 m/full/link; ! rmdir m/d/sub && ! mv -T m/d m/full")
	m.wantOn("", "d/gone")
	m.wantOn("", "d/twice")
	m.wantOn("b", "full/link")
	const numbers = "cd m; stat -c %i full full/link d/sub/2 d/sub/1 d/once | xargs"
	before := m.sh(numbers)
	m.killMount()
	m.mount()
	m.prints(numbers, before)

	rig.Must(t, unix.Rename(m.root+"/d", m.root+"/empty"))
	rig.Must(t, unix.Rename(m.root+"/empty", m.root+"/full/x/d"))
	m.prints("cd m; find . -type f | sort", "./full/link ./full/x/d/both ./full/x/d/once ./full/x/d/sub/1 ./full/x/d/sub/2")
	m.wantOn("", "d")
	m.wantOn("", "empty")
	m.sh("rm -r m/full; umount m")
	rig.Must(t, m.process.Wait())
	m.wantOn("", "[^.]*")
	m.wantOn("", ".vatd/rename-*")
}

// replace gives out/f the next version, from a directory on another vat than the last. Each is dated before the last.
func (m *mounted) replace(version int) error {
	draft := fmt.Sprintf("%s/only%s/f", m.root, mountVats[version%2])
	_ = os.Remove(draft) // a kill may have left one
	if err := os.WriteFile(draft, fmt.Append(nil, version), 0o644); err != nil {
		return err
	} else if err := os.Chtimes(draft, time.Time{}, time.Unix(1e9-int64(version), 0)); err != nil {
		return err
	}
	return unix.Rename(draft, m.root+"/out/f")
}

func (m *mounted) versionOf() (version int, _ error) {
	text, err := os.ReadFile(m.root + "/out/f")
	if err == nil {
		_, err = fmt.Sscan(string(text), &version)
	}
	return version, err
}

func TestMountReplacesAcrossVatsInOneStep(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir m/onlya m/onlyb m/out")
	rig.Must(t, m.replace(0))
	const last = 60
	var acknowledged atomic.Int64
	var readers sync.WaitGroup
	for range 3 {
		readers.Go(func() {
			for seen := 0; seen < last && !t.Failed(); {
				least := max(seen, int(acknowledged.Load()))
				version, err := m.versionOf()
				names, listErr := os.ReadDir(m.root + "/out")
				if seen = version; errors.Join(err, listErr) != nil || version < least || len(names) != 1 {
					t.Errorf("read version %d after %d, and listed %v: %v, %v", version, least, names, err, listErr)
				}
			}
		})
	}
	for version := 1; version <= last && !t.Failed(); version++ {
		if err := m.replace(version); err != nil {
			t.Error(err)
		}
		acknowledged.Store(int64(version))
	}
	readers.Wait()
	m.wantOn("a", "out/f")
}

func TestMountLosesNothingToKills(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir m/onlya m/onlyb m/out m/video; for v in a b c; do mkdir -p $v/dir0; touch $v/dir0/$v; done")
	rig.Must(t, m.replace(0))
	var synced, replaced, renamed atomic.Int64
	content := func(i int64) string { return strings.Repeat(fmt.Sprint(i, " "), 999) }
	steps := map[*atomic.Int64]func(next int64) error{
		&replaced: func(next int64) error { return m.replace(int(next)) },
		&renamed: func(next int64) error {
			return unix.Rename(fmt.Sprint(m.root, "/dir", next-1), fmt.Sprint(m.root, "/dir", next))
		},
		&synced: func(next int64) error {
			file, err := os.Create(fmt.Sprint(m.root, "/video/", next))
			if err != nil {
				return err
			}
			_, err = file.WriteString(content(next))
			return errors.Join(err, file.Sync(), file.Close())
		},
	}
	for round := range 8 {
		var writers sync.WaitGroup
		var killed atomic.Bool
		for done, step := range steps {
			writers.Go(func() {
				for {
					if err := step(done.Load() + 1); err != nil {
						if !killed.Load() {
							t.Errorf("with the mount running: %v", err)
						}
						return
					}
					done.Add(1)
				}
			})
		}
		progress := func() {
			from := replaced.Load()
			rig.Eventually(t, "the writers go on", func() bool { return replaced.Load() > from+2 || t.Failed() })
		}
		if progress(); round == 0 {
			m.Kill()
			progress()
			m.Start()
		}
		killed.Store(true)
		m.killMount()
		writers.Wait()
		m.mount()

		// The step that was cut short has happened wholly, or not at all.
		next := replaced.Load() + 1
		version, err := m.versionOf()
		if int64(version) == next {
			replaced.Add(1)
		}
		if err != nil || int64(version) != replaced.Load() || len(m.vatsWith("out/f")) != 1 {
			t.Fatalf("after version %d, the file has %d and is on %q: %v", next-1, version, m.vatsWith("out/f"), err)
		}
		if m.vatsWith(fmt.Sprint("dir", renamed.Load())) == "" {
			renamed.Add(1)
		}
		m.prints("cd m; echo dir*/*", fmt.Sprintf("dir%d/a dir%[1]d/b dir%[1]d/c", renamed.Load()))
		m.wantOn("", ".vatd/rename-*")
	}
	for i := range synced.Load() {
		if text, err := os.ReadFile(fmt.Sprint(m.root, "/video/", i+1)); err != nil || string(text) != content(i+1) {
			t.Fatalf("file %d was synced, and has %d bytes: %v", i+1, len(text), err)
		}
	}
}

func TestMountGoesOnWithoutAVat(t *testing.T) {
	needsMount(t, "mergerfs")
	n := rig.New(t, "n", mountConfig("256MiB"))
	rig.Must(t, os.Rename(n.Dir+"/a", n.Dir+"/disk"))
	disk := mergerfs(t, n.Dir+"/disk", n.Dir+"/a", "use_ino,minfreespace=0,cache.attr=0,cache.entry=0")
	m := mountNode(n.Start())
	m.sh("for v in a b c; do mkdir $v/video; echo $v >$v/video/$v; done; cat m/video/a")
	const work = "for i in 1 2 3 4 5 6; do echo $i >m/video/new$i; done; cat m/video/new6; rm m/video/new*; df m >/dev/null; ls m/video"

	rig.Must(t, disk.Signal(syscall.SIGSTOP))
	m.prints(work, "6 b c")
	m.awaitLog("does not answer")
	rig.Must(t, disk.Signal(syscall.SIGCONT))
	m.awaitLog("answers again")
	m.prints("cat m/video/a", "a")

	// What stands in for an unmounted disk is neither shown nor written to.
	m.sh("mv b unplugged; mkdir -p b/video; touch b/video/stray")
	rig.Eventually(t, "the vat is missed", func() bool { return m.sh("ls m/video | xargs") == "a c" })
	m.prints(work+" b/video", "6 b/video: stray m/video: a c")
	m.sh("rm -r b; mv unplugged b")
	rig.Eventually(t, "the vat is back", func() bool { return m.sh("ls m/video | xargs") == "a b c" })

	m.Configure(mountConfig("256MiB") + "[[vat]]\nname = \"d\"\npath = \"$DIR/d\"\n")
	m.sh("vatd init --config vatd.toml; echo >d/added")
	rig.Eventually(t, "a new vat shows", func() bool { return m.sh("ls m | xargs") == "added video" })
}

func TestMountGivesCallersTheirOwnRights(t *testing.T) {
	needsMount(t, "setfacl")
	config := strings.Replace(accessConfig, "[[vat]]", mountConfig("64MiB")+"[[vat]]", 1)
	m := mountNode(rig.New(t, "n", config).Start())
	n := accessNode{m.Node}
	for _, daemon := range []string{"up", "down"} {
		as := func(code int, uid uint32, script, part string) {
			t.Helper()
			n.says(code, uid, "d="+daemon+"; cd m; "+script, part)
		}
		as(0, accessAlice, "umask 027; mkdir open/$d; for i in $(seq 8); do echo x >open/$d/$i; done; stat -c '%u %g %a' open/$d/* | uniq | xargs echo all", "all 61001 61001 640")
		m.prints("stat -c '%u %a' [abcv]/open/"+daemon+" | uniq", "61001 750")
		as(1, accessBob, "cat open/$d/1", "denied")
		as(1, accessStranger, "touch open/$d.x", "denied")
		as(1, accessBob, "mv open/$d open/mine", "not permitted")
		as(1, accessAlice, "chown 61002 open/$d/1", "not permitted")
		as(0, accessAlice, "chgrp 62001 open/$d/1; setfacl -m u:61002:x open/$d; setfacl -m u:61002:rw open/$d/2", "")
		as(0, accessBob, "cat open/$d/1; echo y >>open/$d/2", "x")
		as(1, accessBob, "cat open/$d/3", "denied")

		// A write by somebody else takes the set-user-ID bit away.
		as(0, 0, "echo >open/$d.suid; chmod 4777 open/$d.suid", "")
		as(0, accessBob, "echo x >>open/$d.suid; stat -c %a ../[abcv]/open/$d.suid | xargs echo mode", "mode 777")

		// The class's rules hold even where the modes would let anybody in.
		as(0, accessCarol, "mkdir -m 777 limited/$d; umask 0; echo secret >limited/$d/f", "")
		as(0, 0, "chmod o+rx limited", "")
		as(0, accessAlice, "cat limited/$d/f", "secret")
		as(0, accessBob, "echo >open/$d.bob", "")
		for _, script := range []string{"cat limited/$d/f", "touch limited/$d/g", "rm limited/$d/f", "mv open/$d.bob limited/$d/", "ln open/$d.bob limited/$d/"} {
			as(1, accessBob, script, "denied")
		}

		// One vat's open directory does not open another's closed one of the same name.
		m.sh("d=" + daemon + "; mkdir -m 755 a/$d; mkdir -m 700 b/$d; echo >a/$d/public; echo >b/$d/private")
		as(0, accessBob, "echo $d/* end", daemon+"/public end")
		as(1, accessBob, "cat $d/private", "denied")
		if m.Process != nil {
			m.Stop()
		}
	}
}

func TestMountExplainsABadDirectory(t *testing.T) {
	m := startMounted(t)
	for dir, part := range map[string]string{"m": "already mounted", "nowhere": "not a directory", "a": "overlaps vat", ".": "overlaps vat"} {
		if r := m.Vatd("mount", m.Dir+"/"+dir); r.Code == 0 || !strings.Contains(r.Stderr, part) {
			t.Errorf("mount on %s: exit %d: %s", dir, r.Code, r.Stderr)
		}
	}
}
