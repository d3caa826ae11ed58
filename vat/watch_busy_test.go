package vat

import (
	"slices"
	"testing"
	"time"

	"github.com/fsnotify/fsnotify"
)

func TestABacklogIsNeverKeptWaiting(t *testing.T) {
	var r repeats
	a, b := fsnotify.Event{Name: "a", Op: fsnotify.Write}, fsnotify.Event{Name: "b", Op: fsnotify.Write}
	// In the kernel's queue no event equals the one before it.
	backlog := []fsnotify.Event{a, b, a, {Name: "a", Op: fsnotify.Chmod}}
	if slices.ContainsFunc(slices.Repeat(backlog, 1000), r.tooFast) {
		t.Error("a backlog called for a pause")
	}
	for deadline := time.Now().Add(time.Minute); !r.tooFast(a); {
		if time.Now().After(deadline) {
			t.Fatal("repeats never called for a pause")
		}
	}
}

func TestSuspendedDirectoryIsSilentUntilItIsAdded(t *testing.T) {
	w, takes := watchedFolder(t)
	for range busyPauses {
		w.pause("d/a")
	}
	w.pause("burst")
	if busy := w.TakeBusy(); !slices.Equal(busy, []string{"d"}) || len(w.TakeBusy()) > 0 {
		t.Fatalf("busy are %q", busy)
	}
	if w.Suspend("") || !w.Suspend("d") {
		t.Fatal("d can be suspended, and the root cannot")
	}
	takes(nil, touchFile("d/a"))
	w.Add("d")
	takes(map[string]bool{"d/a": false}, touchFile("d/a"))
}
