package mount

import (
	"errors"
	"log/slog"
	"slices"
	"testing"
)

// A lateValue says when it has been discarded.
type lateValue chan string

func (v lateValue) discard() { v <- "discarded" }

func TestACallThatHangsIsLeftBehindAndUndone(t *testing.T) {
	t.Parallel()
	var branches []*branch
	for _, name := range []string{"before", "hung", "after"} {
		branches = append(branches, &branch{name: name, log: slog.New(slog.DiscardHandler), root: &openRoot{dir: share(-1)}})
	}
	fate, wake := make(lateValue), make(chan struct{})
	work := func(b *branch, _ int) (lateValue, error) {
		if b.name == "hung" {
			<-wake
		}
		return fate, nil
	}
	for range 2 { // the second time it is not even asked
		answers := each(branches, call{wait: 3 * patrolEvery}, work)
		if !slices.EqualFunc(answers, branches, func(a answer[lateValue], b *branch) bool {
			return a.on == b && errors.Is(a.err, errAway) == (b.name == "hung")
		}) {
			t.Fatalf("the answers are %+v", answers)
		}
	}
	if left := branches[1].overdue.Load(); left != 1 {
		t.Errorf("%d calls were left behind", left)
	}
	close(wake)
	<-fate
}
