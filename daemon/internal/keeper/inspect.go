package keeper

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/vatd-project/vatd/daemon/internal/keeper/pins"
	"github.com/vatd-project/vatd/daemon/internal/rules"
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
	// Deleting says that its vat deletes at all just now.
	Deleting bool
	// InFloor says that min_size protects it. PastCap is the reason for which a cap has it go; "" if none does.
	InFloor bool
	PastCap string
	// Object names the bundle or main file, and Members counts its files, if it is not alone.
	Object  string
	Members int
}

// ErrIsDir is Inspect's answer for a directory.
var ErrIsDir = errors.New("it is a directory")

// Inspect looks at a file on the disk. It gives fs.ErrNotExist if there is none.
func (k *Keeper) Inspect(ctx context.Context, path string) (Inspection, error) {
	return once(ctx, k.await, caughtUp, func(v *vat.Vat, p parts) (Inspection, error) {
		info, err := v.Stat(path)
		if err != nil {
			return Inspection{}, err
		}
		o, err := p.objectAt(path, info.Dir)
		if err != nil {
			return Inspection{}, err
		} else if len(o.Members) > 0 {
			in, state := p.inspectObject(v, o, path), k.ledger.Last().State
			known := rules.Indexed(p.settings.Config, in.File, p.indexer.Clock.Now())
			in.Deleting = state.MayDelete || state.MayExpire && known.Class != nil && known.Class.Expired(known.Age)
			return in, nil
		} else if info.Dir {
			return Inspection{}, ErrIsDir
		}
		f, err := p.indexer.Describe(v, path, info)
		if err != nil {
			return Inspection{}, err
		}
		in := Inspection{File: f, Deleting: k.ledger.Last().State.MayDelete}
		if indexed, found := k.indexed(path); found && indexed.Modified == in.Modified {
			in.Written = indexed.Written
		}
		known, _ := p.reclaimer.Examine(v, in.File)
		in.Deleting = in.Deleting || k.ledger.Last().State.MayExpire && known.Class != nil && known.Class.Expired(known.Age)
		in.Hold, _ = p.pins.Covering(path)
		if in.Held {
			known.HoldText = pins.DescribeHold(in.Hold, path)
		}
		in.PastCap = p.reclaimer.PastCap(path)
		known.InFloor = known.InFloor && in.PastCap == ""
		in.InFloor = known.InFloor
		in.Protected = rules.WhyKeep(rules.Delete, known).Sentences(known)
		return in, nil
	})
}

// indexed returns the index's entry for a path, or else one with the class that the configuration gives it.
func (k *Keeper) indexed(path string) (f store.File, found bool) {
	if ix := k.index(); ix != nil {
		f, found, _ = ix.Get(path) // a damaged index knows of no file
	}
	if !found {
		f = store.File{Path: path, Label: store.Label{Class: k.config.Load().ClassOf(path)}}
	}
	return f, found
}

// ClassOf is the class that a file at path has or would have. It does not ask the vat's disk.
func (k *Keeper) ClassOf(path string) string {
	f, _ := k.indexed(path)
	return f.Class
}

// maxDiffering bounds what Compare collects.
const maxDiffering, comparePage = 1000, 4096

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
	for dir, l := range v.Walk() { // what cannot be read has its own alert
		if ctx.Err() != nil {
			break
		}
		for name := range l.Files.Drain() {
			check(vat.Join(dir, name))
		}
	}
	for after := ""; ctx.Err() == nil; {
		page, err := ix.List(after, comparePage, func(store.File) bool { return true })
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
	return once(ctx, k.await, scanned, func(v *vat.Vat, p parts) (findings []string, _ error) {
		for _, path := range differing {
			if info, err := v.Stat(path); err == nil && info.Changed >= asked.UnixNano() {
				continue
			}
			if what := difference(v, p.indexer.Index(), path); what != "" {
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
	seen := k.look(path, false)
	return seen.File, seen.Found
}

// A Sighting is what a vat has at a path.
type Sighting struct {
	store.File
	Found bool
	// OnDisk says that the disk has answered. Only then is Changed, the inode's change time, known.
	OnDisk  bool
	Changed int64
}

// Look is Find, and also says who has answered.
func (k *Keeper) Look(path string) Sighting { return k.look(path, true) }

// look checks the marker before it says that the disk lacks a file. Without
// proveAbsence it spares itself that where the index, which would answer instead, lacks it too.
func (k *Keeper) look(path string, proveAbsence bool) (seen Sighting) {
	seen.File, seen.Found = k.indexed(path)
	glanceWillDo := !proveAbsence && !seen.Found
	if elapsed(&k.activity.loop) > 2*patienceToFind || k.finding.Load() > 0 {
		return seen
	}
	var info vat.Info
	var err error
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		if glanceWillDo && vat.Absent(k.path, path) {
			err = fs.ErrNotExist
			return
		}
		var v *vat.Vat
		v, err = k.Open()
		if err == nil {
			info, err = v.Stat(path)
			v.Close()
		}
	}()
	select {
	case <-answered:
		if err == nil && !info.Dir {
			seen.Size, seen.Modified, seen.Inode, seen.Changed = info.Size, info.Modified, info.Inode, info.Changed
			seen.Found, seen.OnDisk = true, true
		} else if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENAMETOOLONG) {
			seen.Found, seen.OnDisk = false, true
		}
	case <-time.After(patienceToFind):
		k.finding.Add(1) // no more goroutines go after the one that is stuck
		go func() {
			defer k.finding.Add(-1)
			<-answered
		}()
	}
	return seen
}
