package vat

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"slices"
)

// stageDir has the bundles that moves are putting together.
const stageDir = ownDir + "/incoming"

// A Stage is a hidden directory that is filled, and then gets its name in one step.
type Stage struct {
	// Dir is its path in the vat. It does not exist until it is made.
	Dir string
}

// NewStage starts a stage. End it with Discard, whether or not it is published.
func NewStage(v *Vat) (Stage, error) {
	return Stage{stageDir + "/" + rand.Text()}, makePrivateDir(v, stageDir)
}

// Publish renames the stage to dir, durably, if it has that many names of files. An
// empty directory gives way to it; anything else there is fs.ErrExist.
func (s Stage) Publish(v *Vat, dir string, names int) error {
	v.Forget()
	dirs := []string{s.Dir}
	err := WalkTree(v, s.Dir, func(path string, info Info) error {
		if info.Dir {
			dirs = append(dirs, path)
		} else {
			names--
		}
		return nil
	})
	if err == nil && names != 0 {
		err = errors.New("a part of its copy was swept away")
	}
	if err == nil { // otherwise a power cut could leave the bundle without some of its files
		_, err = v.syncDirs(slices.Values(dirs))
	}
	if err != nil {
		return err
	}
	_ = v.RemoveDir(dir) // it stays unless it is empty
	v.Forget()
	if err := move(v, s.Dir, dir); err != nil {
		return v.fail("publish", dir, err)
	}
	v.Forget()
	return v.SyncDirs(dir)
}

// Discard removes the stage. It renames it first, so that a Publish that comes late finds all of it or nothing.
func (s Stage) Discard(v *Vat) error {
	v.Forget()
	dropped := stageDir + "/" + rand.Text()
	err := move(v, s.Dir, dropped)
	if err == nil {
		err = removeTree(v, dropped, func() {})
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return v.fail("remove", s.Dir, err)
}

// sweepStages removes the stages that a crash left behind. One that is still being filled then fails to be published.
func sweepStages(v *Vat) error {
	names, err := allNames(v, stageDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		err = errors.Join(err, Stage{stageDir + "/" + name}.Discard(v))
	}
	return err
}
