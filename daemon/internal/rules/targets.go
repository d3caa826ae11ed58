package rules

import (
	"cmp"
	"math"
	"slices"
)

// A Rank orders the vats that a write may go to. A lower one is tried first.
type Rank int

// The ranks.
const (
	RankPlanned   Rank = iota
	RankUnplanned      // open, but given no share
	RankFull           // it would delete, while another has room
	RankRemote         // given no share, and on another node
	RankBusy           // its disk is slow, or it has much to delete first
	RankPromised       // the write would break a stream's bound
	RankClosed         // tried only to learn why not
)

const (
	// With no share in a plan, a vat weighs its room plus a quarter of its size. An
	// empty one then fills five times as fast as a full one, without getting all of a burst.
	sizeWeightDivisor = 4
	// A vat has ample room while a tenth of it is free, which outlasts a burst.
	ampleRoomDivisor = 10
	// leastShare keeps a vat that the plan leaves out in the draw, as a last resort.
	leastShare = 1e-6
)

// TargetFacts describe a vat that accepts a write's class. Of another node's vat
// only Name, Open, Tier and Usable are known.
type TargetFacts struct {
	Name         string
	Remote, Open bool
	// Slow says that its disk is slow to answer, and WriteLimited that it has a write_limit.
	Slow, WriteLimited bool
	// BreaksPromise says that the write would break the bound of a stream on its disk.
	BreaksPromise bool
	// Tier counts from 0. OwnGoesNext says that the class has tiers, and that its own data is the next to be deleted there.
	Tier        int
	OwnGoesNext bool
	// These are bytes. Room is negative once the headroom is eaten into.
	Usable, Room, Reserved, Headroom int64
}

// A Target is a vat that a write may go to. Those of one rank and tier share the bytes by weight.
type Target struct {
	Name   string
	Rank   Rank
	Tier   int
	Weight float64
	Remote bool
}

// OrderTargets sorts vats by tier and rank for a write of so many bytes. shares is the
// plan for its class, or nil, and limited says that a load limit shaped that plan.
//
// An open remote vat comes twice. Only its owner knows whether it is busy, so it
// is asked again at RankPromised, where it is to take the write even so.
func OrderTargets(vats []TargetFacts, bytes int64, shares map[string]float64, limited bool) []Target {
	// A plan may keep room for data that is not coming, and then deletes for nothing.
	// Where it has no limit to mind, room that is really there goes first.
	roomFirst := !limited && !slices.ContainsFunc(vats, func(v TargetFacts) bool { return v.WriteLimited })
	firstWithRoom, lastWithRoom := math.MaxInt, -1 // tiers
	for _, v := range vats {
		if v.Open && !v.Remote && !v.BreaksPromise && !v.busy() && v.Room-v.Reserved-bytes > v.Usable/ampleRoomDivisor {
			firstWithRoom, lastWithRoom = min(firstWithRoom, v.Tier), max(lastWithRoom, v.Tier)
		}
	}
	targets := make([]Target, 0, len(vats))
	for _, v := range vats {
		t := Target{Name: v.Name, Rank: RankUnplanned, Tier: v.Tier, Weight: float64(max(v.Room, 0) + v.Usable/sizeWeightDivisor + 1), Remote: v.Remote}
		if v.Remote {
			t.Rank, t.Weight = RankRemote, float64(v.Usable+1)
		}
		switch {
		case !v.Open:
			t.Rank = RankClosed
		case v.BreaksPromise && shares != nil: // where every disk is spoken for, the plan still counts
			t.Rank, t.Weight = RankPromised, shares[v.Name]+leastShare
		case v.BreaksPromise:
			t.Rank = RankPromised
		case v.busy():
			t.Rank = RankBusy
		case shares[v.Name] > 0:
			t.Rank, t.Weight = RankPlanned, shares[v.Name]
		}
		if !v.Remote && t.Rank < RankFull && v.Room-v.Reserved <= bytes {
			if roomFirst && firstWithRoom <= v.Tier {
				t.Rank = RankFull
			} else if v.OwnGoesNext && lastWithRoom > v.Tier { // its older data has not moved on in time, and would be deleted
				t.Rank, t.Tier = RankFull, lastWithRoom
			}
		}
		targets = append(targets, t)
		if v.Remote && v.Open {
			targets = append(targets, Target{Name: v.Name, Rank: RankPromised, Tier: v.Tier, Weight: t.Weight, Remote: true})
		}
	}
	// A later tier comes before a last resort.
	slices.SortStableFunc(targets, func(a, b Target) int {
		return cmp.Or(cmp.Compare(max(a.Rank, RankRemote), max(b.Rank, RankRemote)), a.Tier-b.Tier, int(a.Rank-b.Rank))
	})
	return targets
}

func (v TargetFacts) busy() bool { return v.Slow || v.Room+v.Headroom < 0 }
