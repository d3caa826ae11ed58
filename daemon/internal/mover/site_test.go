package mover

import (
	"slices"
	"testing"

	"github.com/vatd-project/vatd/policy/retention"
)

func TestDrainTargets(t *testing.T) {
	site := func(name string, room int64, cheapest int) Site {
		s := Site{Name: name, Open: true, Room: room, Classes: []string{"logs"}, Deletable: make([]int64, retention.MaxValue+1)}
		s.Deletable[cheapest] = 100
		return s
	}
	closed, choosy := site("closed", 9<<30, 0), site("choosy", 9<<30, 0)
	closed.Open, choosy.Classes = false, nil
	survey := Survey{Sites: []Site{site("dear", 900, 80), site("source", 9<<30, 0), closed, site("cheap", 100, 20), choosy, site("roomy", 1<<30, 90)}}
	var names []string
	for _, s := range survey.targets("logs", "source") {
		names = append(names, s.Name)
	}
	if want := []string{"roomy", "cheap", "dear"}; !slices.Equal(names, want) {
		t.Errorf("the targets are %q, want %q", names, want)
	}
	if survey.complete("logs", "source") {
		t.Error("a closed vat that accepts the class could yet take it")
	}
	for below, want := range map[float64][2]int64{0: {100, 0}, 20: {100, 0}, 21: {150, 50}} {
		s := site("cheap", 100, 20)
		if taken, displaced := s.take(150, below); [2]int64{taken, displaced} != want {
			t.Errorf("below %v it takes %d and displaces %d, want %v", below, taken, displaced, want)
		}
	}
}

func TestCountingAMoveUsesUpItsPart(t *testing.T) {
	j := job{Order: Order{Parts: []Part{{Oldest: 0, Newest: 10, Bytes: 100}, {Oldest: 10, Newest: 20, Bytes: 100}}}}
	j.count(10, 130, 2)
	j.count(99, 5, 1)
	if parts := j.Order.Parts; parts[0].Bytes != 0 || parts[1].Bytes != 70 || j.Move.MovedBytes != 135 || j.Move.MovedFiles != 3 {
		t.Errorf("got %+v", j)
	}
}
