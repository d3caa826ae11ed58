package store

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// Whatever happens to a page, the store opens, and gives either the files that
// it was given or ErrReplaced. It never crashes, hangs or invents a file.
func TestRandomDamageIsSurvived(t *testing.T) {
	dir, label := t.TempDir(), Label{Class: "logs"}
	path := filepath.Join(dir, fileName)
	files := map[string]File{}
	use := func(fn func(*Store, *Index) error) error {
		s, err := Open(dir)
		if err != nil {
			return err
		}
		ix, err := s.Index("v")
		if err == nil {
			err = fn(s, ix)
		}
		return errors.Join(err, s.Close())
	}
	if err := use(func(_ *Store, ix *Index) error {
		u := Update{Log: []Decision{{Path: "gone"}}, LogLimit: 9}
		for i := range 1500 {
			f := File{Path: fmt.Sprintf("d%d/%x", i%7, i*7919), Label: label, Written: int64(i), Bytes: 4096, Inode: uint64(i), Links: 1}
			files[f.Path], u.Changes = f, append(u.Changes, Change{File: f})
		}
		return ix.Apply(u)
	}); err != nil {
		t.Fatal(err)
	}
	sound, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	const page = 4096
	for len(sound) > page && slices.Max(sound[len(sound)-page:]) == 0 {
		sound = sound[:len(sound)-page]
	}
	rounds := 150
	if os.Getenv("VATD_LONG") != "" {
		rounds = 20_000
	} else if testing.Short() {
		rounds = 30
	}
	for seed := range uint64(rounds) {
		r, damaged := rand.New(rand.NewPCG(seed, 1)), slices.Clone(sound)
		at := page * r.IntN(len(sound)/page)
		switch seed % 5 {
		case 0:
			clear(damaged[at : at+page])
		case 1: // a write that went to the wrong place
			copy(damaged[at:at+page], sound[page*r.IntN(len(sound)/page):])
		case 2:
			damaged[at+r.IntN(page)] ^= 1 << r.IntN(8)
		case 3: // a branch that leads back to itself
			for at < len(sound)-page && damaged[at+8] != 1 {
				at += page
			}
			copy(damaged[at+24:at+32], damaged[at:])
		default: // the page's header, and its first pointers
			damaged[at+r.IntN(64)] ^= 1 << r.IntN(8)
		}
		if err := os.WriteFile(path+".next", damaged, 0o600); err != nil || os.Rename(path+".next", path) != nil {
			t.Fatal(err)
		}
		_ = os.Remove(path + cleanSuffix) // as after a power cut, or a crash on this very damage
		err := use(func(s *Store, ix *Index) error {
			byPath, err := ix.List("", 9999, func(File) bool { return true })
			byAge, ageErr := ix.Oldest(label, nil, 9999)
			if err := cmp.Or(err, ageErr); err != nil {
				return err
			}
			for _, f := range slices.Concat(byPath, byAge) {
				if files[f.Path] != f {
					return fmt.Errorf("it has made up %+v", f)
				}
			}
			if _, err := s.Check(); err != nil {
				return err
			}
			return ix.Apply(Update{Changes: []Change{{File: File{Path: "d0/0"}, Gone: true}}, Log: []Decision{{}}, LogLimit: 9})
		})
		if err != nil && !errors.Is(err, ErrReplaced) && !errors.Is(err, errNewer) {
			t.Errorf("seed %d: %v", seed, err)
		}
	}
}
