package vat

import (
	"errors"
	"os"
	"testing"
	"time"
)

func TestAFileThatWasWrittenSinceItWasChosenStays(t *testing.T) {
	t.Parallel()
	root, date := t.TempDir(), time.Now().Add(-time.Hour)
	if _, err := Mark(root, "v"); err != nil {
		t.Fatal(err)
	}
	v, err := Open(root, "v")
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	write := func(text string, date time.Time) {
		if err := errors.Join(os.WriteFile(root+"/f", []byte(text), 0o644), os.Chtimes(root+"/f", date, date)); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range []struct {
		name, text string
		date       time.Time
		want       error
	}{
		{"written over", "new", time.Now(), ErrChanged},
		{"appended to, with its date put back", "old and new", date, ErrChanged},
		{"as it was", "old", date, nil},
	} {
		write("old", date)
		info, err := v.Stat("f")
		if err != nil {
			t.Fatal(err)
		}
		write(c.text, c.date)
		_, err = v.Remove(Victim{Path: "f", Inode: info.Inode, Modified: info.Modified, Size: info.Size, NoLease: true, Settled: true})
		if _, gone := v.Stat("f"); !errors.Is(err, c.want) || (gone != nil) != (c.want == nil) {
			t.Errorf("%s: removing gave %v, and a look afterwards %v", c.name, err, gone)
		}
	}
}
