package main

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// A shuffler appends to, truncates, renames and removes a dozen files, and knows what each should hold.
type shuffler struct {
	dir    string
	random *rand.Rand
	want   map[string]string
}

const shuffledFiles = 12

func (s *shuffler) name(i int) string { return fmt.Sprint(s.dir, "/f", i) }

func (s *shuffler) step(text string) error {
	name, other := s.name(s.random.IntN(shuffledFiles)), s.name(s.random.IntN(shuffledFiles))
	had, exists := s.want[name]
	switch op := s.random.IntN(6); {
	case op == 3 && exists:
		s.want[name] = had[:len(had)/2]
		return os.Truncate(name, int64(len(had)/2))
	case op < 2 && exists && name != other:
		delete(s.want, name)
		s.want[other] = had
		return os.Rename(name, other)
	case op == 2 && exists:
		delete(s.want, name)
		return os.Remove(name)
	}
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return err
	}
	s.want[name] = had + text
	_, err = f.WriteString(text)
	return errors.Join(err, f.Close())
}

func (s *shuffler) check() error {
	got := map[string]string{}
	for i := range shuffledFiles {
		if data, err := os.ReadFile(s.name(i)); err == nil {
			got[s.name(i)] = string(data)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	if !maps.Equal(got, s.want) {
		return fmt.Errorf("the files are\n%q, want\n%q", got, s.want)
	}
	return nil
}

func TestMountShowsNoStaleCopyWhileFilesMove(t *testing.T) {
	m := startMounted(t)
	var over atomic.Bool
	var turn atomic.Int64
	var writers sync.WaitGroup
	defer writers.Wait()
	defer over.Store(true)
	for w, parent := range []string{"video", "video", "video", "video", "video/events", "video/events"} {
		s := shuffler{fmt.Sprint(m.root, "/", parent, "/w", w), rand.New(rand.NewPCG(uint64(w), 0)), map[string]string{}}
		rig.Must(t, os.MkdirAll(s.dir, 0o755))
		writers.Go(func() {
			for i := 0; !over.Load(); i++ {
				if err := errors.Join(s.step(fmt.Sprint(i, " ")), s.check()); err != nil {
					t.Error(err)
					return
				}
				// The pace slackens until copies are finished, however slow the machine is.
				time.Sleep(time.Duration(s.random.Int64N(8+2*turn.Load())) * time.Millisecond)
			}
		})
	}
	moved := func() (files int64) {
		for _, move := range rig.JSON[api.Moves](m.Node, "moves").Moves {
			files += move.MovedFiles
		}
		return files
	}
	rig.Eventually(t, "many files have moved", func() bool {
		vat := mountVats[int(turn.Add(1))%len(mountVats)]
		m.Ctl("drain", vat)
		time.Sleep(time.Duration(200+50*turn.Load()) * time.Millisecond) // it never ends under these writers
		m.Ctl("undrain", vat)
		return moved() >= 60 || t.Failed()
	})
}

func TestMountChangesAFileOnlyOnceItsMoveHasEnded(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir a/plain b/plain; echo whole | tee a/plain/cut >a/plain/closed; cat m/plain/*; cp -p a/plain/* b/plain")
	lock, err := os.Open(m.Dir + "/a/.vatd")
	rig.Must(t, err)
	defer lock.Close()
	rig.Must(t, unix.Flock(int(lock.Fd()), unix.LOCK_EX)) // as a move does, from its last look until it has unlinked
	done := make(chan error, 2)
	go func() { done <- os.Truncate(m.root+"/plain/cut", 2) }()
	go func() { done <- os.Chmod(m.root+"/plain/closed", 0o600) }()
	m.sh("df m; rm a/plain/*")
	rig.Must(t, errors.Join(unix.Flock(int(lock.Fd()), unix.LOCK_UN), <-done, <-done))
	m.prints("stat -c %a b/plain/closed; cat b/plain/cut", "600 wh")
}

func TestMountTakesOverFromAMoveThatWasKilled(t *testing.T) {
	m := startMounted(t)
	m.sh("mkdir -p a/plain b/plain a/video b/video/events/1 a/.vatd/aside a/.vatd/trash")
	m.Kill()
	// Lone files are on both vats. The originals of the other objects had just been set aside.
	m.sh(`for f in removed renamed closed dated; do echo old >a/plain/$f; done; cp -p a/plain/* b/plain
echo old | tee b/video/clip.mp4 >b/video/events/1/f
cp -p b/video/clip.mp4 a/.vatd/aside/=video%2Fclip.mp4; cp -pr b/video/events/1 a/.vatd/aside/=video%2Fevents%2F1
cd m; rm plain/removed video/clip.mp4; echo new >>plain/renamed; mv plain/renamed plain/log; mv video/events/1 video/events/2
chmod 600 plain/closed; touch -d @1000 plain/dated`)
	m.killMount()
	m.Start()
	m.mount()
	m.prints("vatctl rescan >/dev/null; cd m; find * -type f | sort; cat plain/log", "plain/closed plain/dated plain/log video/events/2/f old new")
	m.prints("stat -c %a [ab]/plain/closed; stat -c %Y [ab]/plain/dated", "600 600 1000 1000")
}
