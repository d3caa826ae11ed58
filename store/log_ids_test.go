package store

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"
)

// A reader that comes and goes is compared with a list of all that was ever
// logged, while the store is restarted, trimmed, lost and put back from a backup.
func TestReaderOfTheLogMissesNothingWithoutAGap(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(14, 0))
	file := filepath.Join(dir, fileName)
	s, err := Open(dir)
	check(err)
	defer func() { check(s.Close()) }()
	restart := func(meanwhile func()) {
		check(s.Close())
		meanwhile()
		s, err = Open(dir)
		check(err)
	}
	const kept = 12
	var logged, seen int64 // the decisions carry 1, 2, 3 in Bytes
	var lastID uint64
	var mayBeLost, gap bool
	var gaps, smooth int
	at, err := s.ReadLog(LogEnd, nil)
	check(err)
	log := func() {
		batch := make([]Decision, 1+rng.IntN(8))
		for i := range batch {
			logged++
			batch[i].Bytes = logged
		}
		check(s.Log(batch, kept))
		mayBeLost = mayBeLost || logged-seen > kept
	}
	read := func(limit int) {
		var got []int64
		at, err = s.ReadLog(at.Next, func(id uint64, d Decision) bool {
			if id <= lastID || id >= 1<<53 {
				t.Fatalf("id %d follows %d", id, lastID)
			}
			lastID, got = id, append(got, d.Bytes)
			return len(got) < limit
		})
		check(err)
		if at.Gap && !mayBeLost {
			t.Fatalf("a gap after decision %d of %d, though nothing was lost", seen, logged)
		} else if at.Gap {
			gap, gaps = true, gaps+1
		}
		for _, n := range got {
			if n <= seen || n > seen+1 && !gap {
				t.Fatalf("decision %d follows %d; gap %v", n, seen, gap)
			}
			seen, gap, mayBeLost, smooth = n, false, false, smooth+1
		}
	}
	for range 200 {
		switch step := rng.IntN(20); {
		case step < 7:
			log()
		case step < 15:
			read(1 + rng.IntN(12))
		case step < 18:
			restart(func() {})
		case step == 18:
			restart(func() { check(os.Remove(file)) })
			mayBeLost = true
		default:
			var backup []byte
			restart(func() { backup, err = os.ReadFile(file); check(err) })
			log()
			read(1000)
			restart(func() { check(os.WriteFile(file, backup, 0o600)) })
			mayBeLost = true
		}
	}
	if gaps < 5 || smooth < 100 {
		t.Errorf("only %d gaps and %d decisions were met", gaps, smooth)
	}
}

func TestLogWithoutIDsGetsThemAndAStrangeIDIsAGap(t *testing.T) {
	s, err := Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	err = s.transact(anyGeneration, true, func(tx *bolt.Tx) error {
		if err := tx.Bucket(logBucket).SetSequence(1000); err != nil {
			return err
		}
		return tx.Bucket(logBucket).Put(sequenceKey(1000), encodeDecisions([]Decision{{Path: "a"}, {Path: "b"}}))
	})
	if err != nil {
		t.Fatal(err)
	}
	for after, wantGap := range map[uint64]bool{0: false, 1: true, 1 << 53: true} {
		var paths []string
		read, err := s.ReadLog(after, func(_ uint64, d Decision) bool { paths = append(paths, d.Path); return true })
		if err != nil || read.Gap != wantGap || !slices.Equal(paths, []string{"a", "b"}) {
			t.Errorf("after %d: %q, %+v, %v", after, paths, read, err)
		}
	}
}
