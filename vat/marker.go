package vat

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
)

// format numbers the layout of .vatd that docs/formats.md describes.
const format = 1

const markerFile = "marker"

// Why a directory is not the vat that it should be.
var (
	ErrUnmarked = errors.New("no marker")
	ErrOtherVat = errors.New("wrong marker")
)

type marker struct {
	Format int    `json:"format"`
	Name   string `json:"name"`
	ID     string `json:"id"`
}

// Mark makes the directory at path the vat with that name, unless it already is.
func Mark(path, name string) (marked bool, err error) {
	v, err := openRoot(path)
	if err != nil {
		return false, err
	}
	defer v.Close()
	if _, err := v.readMarker(name); !errors.Is(err, ErrUnmarked) {
		return false, err
	}
	return true, writeOwn(v, markerFile, marker{format, name, rand.Text()})
}

// Marked says when the vat was marked, in Unix nanoseconds.
func (v *Vat) Marked() (int64, error) {
	info, err := v.Stat(ownDir + "/" + markerFile)
	return info.Modified, err
}

func (v *Vat) readMarker(name string) (id string, err error) {
	m, err := readOwn[marker](v, markerFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", fmt.Errorf("%w in %s; mount the disk, or run 'vatd init' if the vat is new", ErrUnmarked, v.path)
	case err != nil:
		return "", err
	case m.Name != name || m.ID == "":
		return "", fmt.Errorf("%w: %s is marked as vat %q; mount the right disk, or if this one is to be %q remove %s/%s there and run 'vatd init'",
			ErrOtherVat, v.path, m.Name, name, ownDir, markerFile)
	}
	return m.ID, nil
}

// maxOwnFile bounds what is read from .vatd.
const maxOwnFile = 64 << 20

// readOwn reads one of vatd's JSON files, each of which states its format.
func readOwn[T any](v *Vat, name string) (contents T, err error) {
	file, err := v.OpenFile(ownDir + "/" + name)
	if err != nil {
		return contents, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxOwnFile))
	if err != nil {
		return contents, err
	}
	var head struct {
		Format int `json:"format"`
	}
	if err = json.Unmarshal(text, &head); err == nil && head.Format > format {
		return contents, fmt.Errorf("%s has format %d, which is newer than this vatd can read; upgrade vatd", file.Name(), head.Format)
	}
	if err != nil || head.Format < 1 || json.Unmarshal(text, &contents) != nil {
		return contents, fmt.Errorf("%s is damaged; restore it, or remove it to do without what it held", file.Name())
	}
	return contents, nil
}

func writeOwn[T any](v *Vat, name string, contents T) error {
	text, err := json.MarshalIndent(contents, "", "\t")
	if err != nil {
		return err
	}
	if len(text) >= maxOwnFile {
		return fmt.Errorf("%s/%s would be too large", ownDir, name)
	}
	draft, err := v.Create()
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := draft.Write(append(text, '\n')); err != nil {
		return err
	}
	if err := draft.File().Chmod(os.FileMode(0o644)); err != nil {
		return err
	}
	return draft.Publish(ownDir+"/"+name, true, nil)
}

// Verify checks that the marker can still be read, and is the same.
func (v *Vat) Verify(name string) error {
	id, err := v.readMarker(name)
	if err == nil && id != v.id {
		err = fmt.Errorf("%w: that of %s has just changed", ErrOtherVat, v.path)
	}
	return err
}
