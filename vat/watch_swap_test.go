package vat

import (
	"errors"
	"os"
	"testing"
)

func TestWatchedDirectoryThatTakesAnothersNameCanBeDropped(t *testing.T) {
	root := t.TempDir()
	err := errors.Join(os.MkdirAll(root+"/a/d", 0o755), os.MkdirAll(root+"/b/d", 0o755))
	if err != nil {
		t.Fatal(err)
	}
	w := Watch(root, func() {})
	defer w.Close()
	w.Add("a/d")
	w.Add("b/d")
	err = errors.Join(os.Rename(root+"/b", root+"/c"), os.Rename(root+"/a", root+"/b"))
	if err != nil {
		t.Fatal(err)
	}
	w.Add("b/d") // as a scan does that is ahead of the events
	if !w.Drop("b/d") || !w.Drop("a/d") || len(w.notify.WatchList()) > 0 {
		t.Errorf("still watched: %q", w.notify.WatchList())
	}
}
