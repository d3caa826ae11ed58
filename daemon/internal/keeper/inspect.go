package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// An Inspection is one file as the keeper sees it now.
type Inspection struct {
	store.File
	// Hold is the pin that holds it, if any.
	Hold vat.Pin
	// Protected says what keeps it from being deleted, a sentence each.
	Protected []string
}

// Inspect looks at a file on the disk. It gives fs.ErrNotExist if there is none.
func (k *Keeper) Inspect(ctx context.Context, path string) (Inspection, error) {
	return once(ctx, k, caughtUp, func(v *vat.Vat) (Inspection, error) {
		info, err := v.Stat(path)
		if err != nil {
			return Inspection{}, err
		} else if info.Dir {
			return Inspection{}, api.Errorf(api.CodeBadRequest, "%q is a directory; name a file in it", path)
		}
		now := k.env.Clock.Read()
		in := Inspection{File: k.describe(path, info, now), Protected: []string{}}
		if indexed, found, err := k.index.Load().Get(path); err != nil {
			return in, err
		} else if found && indexed.Modified == in.Modified {
			in.Written = indexed.Written
		}
		protect := func(format string, args ...any) { in.Protected = append(in.Protected, fmt.Sprintf(format, args...)) }
		age := now.Now.Sub(time.Unix(0, in.Written))
		if class := k.rules.Class(in.Class); class == nil {
			protect("it is of no class")
		} else if class.Young(age) {
			protect("it is younger than min_age (%v)", class.MinAge)
		}
		if in.Hold, _ = k.pins.covering(path); in.Hold.Hold != nil {
			protect("%s", describeHold(in.Hold, path))
		}
		victim := vat.Victim{Path: path, Inode: info.Inode, Modified: info.Modified, Settled: age >= k.rules.Node.Settle, NoLease: k.space.Shared}
		if _, err := v.Removable(victim); err != nil {
			protect("%v", err)
		}
		return in, nil
	})
}

func describeHold(pin vat.Pin, path string) string {
	text := fmt.Sprintf("it is held by uid %d since %s", pin.Hold.UID, pin.Hold.Since.Format(time.RFC3339))
	if !pin.Hold.Until.IsZero() {
		text += " until " + pin.Hold.Until.Format(time.RFC3339)
	}
	if pin.Path != path {
		text += fmt.Sprintf(", with all of %q", pin.Path)
	}
	if pin.Hold.Reason != "" {
		text += fmt.Sprintf(": %q", pin.Hold.Reason)
	}
	return text
}

// maxDiffering bounds what Compare collects.
const maxDiffering = 1000

// Compare walks the disk and the index, and returns a line for each file on
// which they differ. It corrects nothing, and does not hold the keeper up.
func (k *Keeper) Compare(ctx context.Context) ([]string, error) {
	if err := k.AwaitScans(ctx); err != nil {
		return nil, err
	}
	v, err := k.Open()
	if err != nil {
		return nil, err
	}
	defer v.Close()
	ix, err := k.Index()
	if err != nil {
		return nil, err
	}
	var differing []string
	check := func(path string) {
		if len(differing) < maxDiffering && difference(v, ix, path) != "" {
			differing = append(differing, path)
		}
	}
	for todo := []string{""}; len(todo) > 0 && ctx.Err() == nil; todo = todo[1:] {
		l, _ := v.List(todo[0]) // what cannot be read has its own alert
		for name := range l.Files.Drain() {
			check(vat.Join(todo[0], name))
		}
		for _, name := range l.Dirs {
			todo = append(todo, vat.Join(todo[0], name))
		}
	}
	for after := ""; ctx.Err() == nil; {
		page, err := ix.List(after, 4096, func(store.File) bool { return true })
		if err != nil {
			return nil, err
		} else if len(page) == 0 {
			break
		}
		for _, f := range page {
			if _, err := v.Stat(f.Path); errors.Is(err, fs.ErrNotExist) {
				check(f.Path)
			}
		}
		after = page[len(page)-1].Path
	}
	// Writers have not stopped, so a difference counts only if it outlasts its event.
	asked := time.Now().Add(-gather)
	return once(ctx, k, whole, func(v *vat.Vat) (findings []string, _ error) {
		for _, path := range differing {
			if info, err := v.Stat(path); err == nil && info.Changed >= asked.UnixNano() {
				continue
			}
			if what := difference(v, k.index.Load(), path); what != "" {
				findings = append(findings, fmt.Sprintf("vat %s: %q %s", k.name, path, what))
			}
		}
		return findings, nil
	})
}

// difference says how the disk and the index differ on a path. Allocated bytes
// are left out: file systems change them by themselves as they write back.
func difference(v *vat.Vat, ix *store.Index, path string) string {
	info, err := v.Stat(path)
	f, indexed, indexErr := ix.Get(path)
	switch onDisk := err == nil && !info.Dir; {
	case indexErr != nil || err != nil && !errors.Is(err, fs.ErrNotExist):
		return "cannot be looked at: " + errors.Join(err, indexErr).Error()
	case onDisk && !indexed:
		return "is on the disk but not in the index"
	case indexed && !onDisk:
		return "is in the index but not on the disk"
	case indexed && (f.Size != info.Size || f.Modified != info.Modified || f.Inode != info.Inode):
		return "is not as the index has it"
	}
	return ""
}

// patienceToFind is how long Find waits for a disk before it asks the index.
const patienceToFind = time.Second

// Find says whether the vat has a file at path, and returns it with the label
// that the index gives it. It asks the disk if that answers, and else the index.
func (k *Keeper) Find(path string) (f store.File, found bool) {
	if ix, err := k.Index(); err == nil {
		f, found, _ = ix.Get(path) // a damaged index knows of no file
	}
	if elapsed(&k.busySince) > 2*patienceToFind || k.finding.Load() > 0 {
		return f, found
	}
	answer := make(chan sighting, 1)
	go func() {
		s := sighting{path: path}
		v, err := k.Open()
		if s.err = err; err == nil {
			s.info, s.err = v.Stat(path)
			v.Close()
		}
		answer <- s
	}()
	select {
	case s := <-answer:
		if s.err == nil && !s.info.Dir {
			if !found {
				f = store.File{Path: path, Label: store.Label{Class: k.config.Load().ClassOf(path)}}
			}
			f.Size, f.Modified, found = s.info.Size, s.info.Modified, true
		} else if s.err == nil || errors.Is(s.err, fs.ErrNotExist) {
			found = false
		}
	case <-time.After(patienceToFind):
		k.finding.Add(1) // no more goroutines go after the one that is stuck
		go func() { <-answer; k.finding.Add(-1) }()
	}
	return f, found
}
