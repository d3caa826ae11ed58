package vat

import (
	"errors"
	"maps"
	"os"
	"testing"
)

// watchedFolder is a folder with the files d/a, d/b and d/c, and a check of what its watcher has to take.
func watchedFolder(t *testing.T) (w *Watcher, takes func(want map[string]bool, steps ...error)) {
	root := t.TempDir()
	t.Chdir(root)
	v, err := Survey(root)
	if err = errors.Join(err, os.Mkdir(ownDir, 0o755)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(v.Close)
	w = Watch(root, func() {})
	t.Cleanup(w.Close)
	takes = func(want map[string]bool, steps ...error) {
		t.Helper()
		if err := errors.Join(steps...); err != nil {
			t.Fatal(err)
		}
		w.CatchUp(v)
		if got, lost := w.Take(); lost || !maps.Equal(got, want) {
			t.Fatalf("took %v (lost: %v), want %v", got, lost, want)
		}
	}
	takes(nil, os.Mkdir("d", 0o755), touchFile("d/a"), touchFile("d/b"), touchFile("d/c"))
	w.Add("")
	w.Add("d")
	return w, takes
}

func touchFile(path string) error { return os.WriteFile(path, []byte("x"), 0o644) }

func TestTakeHasEveryChangeAfterCatchUp(t *testing.T) {
	_, takes := watchedFolder(t)
	takes(map[string]bool{"d/a": false, "d/b": true, "top": true, "d/new": true},
		touchFile("d/a"), os.Rename("d/b", "top"), touchFile("d/new"), touchFile(ownDir+"/x"))
	takes(nil)
}

func TestMuteHidesOnlyTheCallersUnlinks(t *testing.T) {
	w, takes := watchedFolder(t)
	end := w.Mute([]string{"d/a", "d/b", "d/c", "d/kept"})
	// The caller unlinks a and b. Somebody else writes b anew, and unlinks c.
	err := errors.Join(os.Remove("d/a"), os.Remove("d/b"), touchFile("d/b"), os.Remove("d/c"))
	end([]string{"d/c", "d/kept"})
	takes(map[string]bool{"d/b": true, "d/c": true}, err)
	takes(map[string]bool{"d/kept": true}, touchFile("d/kept"))
	takes(map[string]bool{"d/kept": true}, os.Remove("d/kept"))
}

func TestWatchFollowsARenamedDirectory(t *testing.T) {
	w, takes := watchedFolder(t)
	takes(map[string]bool{"d": true, "e": true}, os.Rename("d", "e"))
	w.Drop("d")
	w.Add("e")
	takes(map[string]bool{"e/a": false}, touchFile("e/a"))
	if w.Drop(""); w.Cut() {
		t.Fatal("a dropped watch was taken for an unmounted disk")
	}
	takes(nil, touchFile("e/a"))
}
