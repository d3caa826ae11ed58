package main

import (
	"slices"
	"strings"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/vat"
)

// roomOf is the most that a vat can hold below its headroom. known is false if that takes a disk which is not there.
func roomOf(conf config.Vat) (bytes int64, known bool) {
	capacity := conf.Capacity
	if capacity == 0 {
		v, err := vat.Survey(conf.Path)
		if err != nil {
			return 0, false
		}
		defer v.Close()
		space, err := v.Space()
		if err != nil {
			return 0, false
		}
		capacity = space.Used + space.Available
	}
	return max(capacity-conf.Headroom.Of(capacity), 0), true
}

// checkFloors refuses min_size values that the vats which accept their classes cannot hold together.
// It shares the room out one class at a time, moving earlier classes aside where they accept other vats too.
func checkFloors(file string, cfg *config.Config, room func(config.Vat) (int64, bool)) error {
	if !slices.ContainsFunc(cfg.Classes, func(c config.Class) bool { return c.MinSize > 0 }) {
		return nil
	}
	s := floorShares{cfg: cfg, free: make([]int64, len(cfg.Vats)), given: map[[2]int]int64{}}
	for v, conf := range cfg.Vats {
		bytes, known := room(conf)
		s.free[v] = bytes
		if !known {
			s.free[v] = anyRoom
		}
	}
	for c, class := range cfg.Classes {
		for lack := class.MinSize; lack > 0; {
			tried := map[int]bool{}
			got := s.give(c, lack, tried)
			if got == 0 {
				return s.refusal(file, tried, lack)
			}
			lack -= got
		}
	}
	return nil
}

// anyRoom stands for a vat whose size is not known, and which is no reason to refuse.
const anyRoom = 1 << 62

type floorShares struct {
	cfg   *config.Config
	free  []int64          // by vat
	given map[[2]int]int64 // by class and vat
}

// give finds up to want bytes for a class, by way of classes that have not been tried.
func (s *floorShares) give(c int, want int64, tried map[int]bool) (got int64) {
	tried[c] = true
	for v, conf := range s.cfg.Vats {
		if !s.cfg.Classes[c].Accepts(conf.Name, conf.Labels) {
			continue
		}
		got = min(want, s.free[v])
		s.free[v] -= got
		for other := 0; got == 0 && other < len(s.cfg.Classes); other++ {
			if has := s.given[[2]int{other, v}]; has > 0 && !tried[other] {
				got = s.give(other, min(want, has), tried)
				s.given[[2]int{other, v}] -= got
			}
		}
		if got > 0 {
			s.given[[2]int{c, v}] += got
			return got
		}
	}
	return 0
}

// refusal names the classes that compete for the same vats.
func (s *floorShares) refusal(file string, rivals map[int]bool, lack int64) error {
	var names []string
	var sum int64
	for c, class := range s.cfg.Classes {
		if rivals[c] {
			names, sum = append(names, class.Name), sum+class.MinSize
		}
	}
	return cli.BadInputf("%s: min_size of %s asks for %s, but the vats that accept that data hold only %s below their headroom; lower min_size or add capacity",
		file, strings.Join(names, " and "), cli.Bytes(sum), cli.Bytes(sum-lack))
}
