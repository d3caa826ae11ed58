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

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// A shuffler appends to, renames and removes a dozen files, and knows what each should hold.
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
	switch op := s.random.IntN(5); {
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
				time.Sleep(time.Duration(s.random.IntN(8)) * time.Millisecond) // a pace at which some copies are finished
			}
		})
	}
	moved := func() (files int64) {
		for _, move := range rig.JSON[api.Moves](m.Node, "moves").Moves {
			files += move.MovedFiles
		}
		return files
	}
	turn := 0
	rig.Eventually(t, "many files have moved", func() bool {
		vat := mountVats[turn%len(mountVats)]
		turn++
		m.Ctl("drain", vat)
		time.Sleep(200 * time.Millisecond) // it never ends under these writers
		m.Ctl("undrain", vat)
		return moved() >= 60 || t.Failed()
	})
}
