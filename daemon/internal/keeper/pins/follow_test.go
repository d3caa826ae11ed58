package pins

import (
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/vatd-project/vatd/vat"
)

// loaded returns the set of a new vat that has the given pins stored.
func loaded(t *testing.T, stored ...vat.Pin) (*Set, *vat.Vat) {
	root := t.TempDir()
	_, err := vat.Mark(root, "v")
	must(t, err)
	v, err := vat.Open(root, "v")
	must(t, err)
	t.Cleanup(func() { v.Close() })
	s := &Set{Vat: "v", Root: root, Log: slog.New(slog.DiscardHandler), Now: time.Now, Relabel: func(string) {}}
	must(t, v.SetPins(stored))
	must(t, s.Load(v))
	return s, v
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestWithNoBirthTimeTheDateTellsAFileFromOneOnItsInode(t *testing.T) {
	for name, c := range map[string]struct {
		modified    int64
		givenUp     bool
		held, alert bool
		class       string
	}{
		"renamed":                     {modified: 5, held: true, class: "gold"},
		"back after it was given up":  {modified: 5, givenUp: true, held: true, class: "gold"},
		"written to, or a new file":   {modified: 6, held: true, alert: true},
		"a new file, after some time": {modified: 6, givenUp: true, alert: true},
	} {
		t.Run(name, func(t *testing.T) {
			s, v := loaded(t, vat.Pin{Path: "old", Inode: 7, Modified: 5, Hold: &vat.Hold{}, Class: "gold"})
			s.Verify(v, map[string]bool{"": true}, func() {})
			if c.givenUp {
				s.GiveUp(time.Now().Add(time.Second))
			}
			s.Follow(v, maps.All(map[string]vat.Info{"new": {Inode: 7, Modified: c.modified}}))
			s.GiveUp(time.Now().Add(time.Second))
			if hold, class := s.Covering("new"); (hold.Hold != nil) != c.held || class.Class != c.class || (s.LossReport() != "") != c.alert {
				t.Errorf("the pins are %+v, and the alert is %q", s.All(), s.LossReport())
			}
		})
	}
}

func TestFileSeenBeforeItsRenamedDirectoryIsHeld(t *testing.T) {
	s, v := loaded(t)
	must(t, os.Mkdir(filepath.Join(s.Root, "old"), 0o755))
	_, err := s.Edit(v, "old", Change{Hold: &vat.Hold{}})
	must(t, err)
	must(t, os.Rename(filepath.Join(s.Root, "old"), filepath.Join(s.Root, "new")))
	s.Follow(v, maps.All(map[string]vat.Info{"new/x": {Inode: 1}}))
	if hold, _ := s.Covering("new/x"); hold.Hold == nil || s.Has("old") {
		t.Errorf("the pins are %+v", s.All())
	}
}

func TestCopyThatAMoveNeverPublishedIsNoLoss(t *testing.T) {
	s, v := loaded(t)
	must(t, s.Copy(v, "x", vat.Info{Inode: 7, Born: 1}, []vat.Pin{{Path: "x", Hold: &vat.Hold{}}}, nil))
	must(t, s.Save(v))
	must(t, s.Load(v))
	must(t, os.WriteFile(filepath.Join(s.Root, "x"), nil, 0o644)) // somebody else's
	s.Verify(v, map[string]bool{"": true}, func() {})
	s.GiveUp(time.Now().Add(time.Second))
	if s.Has("x") || s.LossReport() != "" {
		t.Errorf("the pins are %+v, and the alert is %q", s.All(), s.LossReport())
	}
}
