package vat

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// notesFile records the puts that other vats have missed. It exists only while there are any.
const notesFile = ownDir + "/notes"

// NotesFormat is stated first in each line of the notes, as "format".
const NotesFormat = 1

// Notes reads the vat's notes, a line of JSON each. It refuses those of a newer format.
func (v *Vat) Notes() ([]byte, error) {
	file, err := v.OpenFile(notesFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(file)
	for line := range bytes.Lines(text) {
		first, _, _ := bytes.Cut(line, []byte(","))
		number, _ := strconv.Atoi(string(bytes.TrimPrefix(first, []byte(`{"format":`)))) // a crash may have cut the line short
		if number > NotesFormat {
			return nil, fmt.Errorf("%s has format %d, which is newer than this vatd can read; upgrade vatd", file.Name(), number)
		}
	}
	return text, err
}

// AppendNotes adds to the notes. With durable it returns once they all would survive a power cut.
func (v *Vat) AppendNotes(text []byte, durable bool) error {
	dir, name, err := v.parent(notesFile)
	if err != nil {
		return v.fail("open", notesFile, err)
	}
	fd, err := openat(dir, name, unix.O_WRONLY|unix.O_APPEND|unix.O_CREAT|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return v.fail("open", notesFile, err)
	}
	file := os.NewFile(uintptr(fd), v.path+"/"+notesFile)
	_, err = file.Write(text)
	if err == nil && durable {
		err = errors.Join(file.Sync(), v.SyncDirs(ownDir))
	}
	return errors.Join(err, file.Close())
}

// SetNotes replaces the notes, durably.
func (v *Vat) SetNotes(text []byte) error {
	if len(text) == 0 {
		dir, name, err := v.parent(notesFile)
		if err == nil {
			err = unix.Unlinkat(dir, name, 0)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return v.fail("remove", notesFile, err)
		}
		return v.SyncDirs(ownDir)
	}
	draft, err := v.Create()
	if err != nil {
		return err
	}
	defer draft.Discard()
	if _, err := draft.Write(text); err != nil {
		return err
	}
	return draft.Publish(notesFile, true, nil)
}
