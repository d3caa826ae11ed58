package versions

import (
	"bytes"
	"encoding/json"
	"maps"
	"slices"
	"sync"

	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/vat"
)

// spareLines is how many lines beyond twice its notes a book's file may have before it is written anew.
const spareLines = 1024

// A Book is the notes that one vat keeps. Its file has a line for each note and for each note's end.
// It is safe for concurrent use.
type Book struct {
	keeper *keeper.Keeper
	diskID string

	file sync.RWMutex // shared by those who append to it

	mu     sync.Mutex
	notes  map[string]Note // by path
	behind map[string]int  // how many notes list each vat
	lines  int
	// unsaved says that the file lacks something, and unsynced that a power cut could make it so.
	unsaved, unsynced bool
}

func readBook(k *keeper.Keeper) (*Book, error) {
	v, err := k.Open()
	if err != nil {
		return nil, err
	}
	defer v.Close()
	text, err := v.Notes()
	if err != nil {
		return nil, err
	}
	b := &Book{keeper: k, diskID: v.ID(), notes: map[string]Note{}, behind: map[string]int{}}
	for line := range bytes.Lines(text) {
		var n Note
		b.lines++
		if json.Unmarshal(line, &n) != nil { // a crash has cut it short
			continue
		}
		if len(n.Behind) > 0 || b.notes[string(n.Path)].ID == n.ID {
			b.setLocked(n)
		}
	}
	return b, nil
}

// Vat names the witness.
func (b *Book) Vat() string { return b.keeper.Name() }

func (b *Book) setLocked(n Note) {
	path := string(n.Path)
	for _, name := range b.notes[path].Behind {
		b.behind[name]--
		if b.behind[name] == 0 {
			delete(b.behind, name)
		}
	}
	delete(b.notes, path)
	n.Witness = b.Vat()
	for _, name := range n.Behind {
		b.behind[name]++
		b.notes[path] = n
	}
}

// Get returns the note on a path.
func (b *Book) Get(path string) (Note, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	n, found := b.notes[path]
	return n, found
}

// Len counts the notes.
func (b *Book) Len() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.notes)
}

// Behind counts the notes that list each vat.
func (b *Book) Behind() map[string]int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.behind)
}

// Select returns the notes that wanted picks. It must not use the book.
func (b *Book) Select(wanted func(Note) bool) (notes []Note) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, n := range b.notes {
		if wanted(n) {
			notes = append(notes, n)
		}
	}
	return notes
}

// Add puts a note in the place of any other on its path. If it cannot be written it
// counts all the same, and Save tries again. Unless durable is set, Save also does the sync.
func (b *Book) Add(n Note, durable bool) error {
	b.file.RLock()
	defer b.file.RUnlock()
	err := b.append([]Note{n}, durable)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setLocked(n)
	b.unsaved, b.unsynced = b.unsaved || err != nil, b.unsynced || !durable
	return err
}

// Update gives the notes that are still in the book their new Behind and Older, and ends those that have no Behind.
func (b *Book) Update(notes []Note) error {
	b.file.RLock()
	defer b.file.RUnlock()
	var ended []Note
	for _, n := range notes {
		if len(n.Behind) == 0 {
			ended = append(ended, Note{ID: n.ID, Path: n.Path})
		}
	}
	// The disk first: a note that came back after a crash would cast doubt on the puts that did not see it.
	if len(ended) > 0 {
		if err := b.append(ended, true); err != nil {
			return err
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, n := range notes {
		if was := b.notes[string(n.Path)]; was.ID == n.ID {
			b.unsaved = b.unsaved || len(n.Behind) > 0 && len(n.Older) != len(was.Older)
			b.setLocked(n)
		}
	}
	return nil
}

func (b *Book) append(notes []Note, durable bool) error {
	b.mu.Lock()
	b.lines += len(notes)
	b.mu.Unlock()
	return b.onDisk(func(v *vat.Vat) error { return v.AppendNotes(encode(notes), durable) })
}

func (b *Book) onDisk(write func(*vat.Vat) error) error {
	defer b.keeper.TrackIO()()
	v, err := b.keeper.Open()
	if err != nil {
		return err
	}
	defer v.Close()
	if v.ID() != b.diskID {
		return vat.ErrOtherVat
	}
	return write(v)
}

// A storedNote is a line of a book's file.
type storedNote struct {
	Format int `json:"format"`
	Note
}

// encode starts each note with a new line, so that it never joins one that was cut short.
func encode(notes []Note) (text []byte) {
	for _, n := range notes {
		n.Witness = ""
		line, _ := json.Marshal(storedNote{vat.NotesFormat, n}) // it has no value that JSON lacks
		text = append(append(text, '\n'), line...)
	}
	return text
}

// Save makes the notes durable, and sheds the lines that no longer count. As a rule it has nothing to do.
func (b *Book) Save() (err error) {
	b.mu.Lock()
	anew := b.unsaved || b.lines > 2*len(b.notes)+spareLines || b.lines > 0 && len(b.notes) == 0
	unsynced := b.unsynced
	b.unsaved, b.unsynced = false, false
	b.mu.Unlock()
	if anew {
		err = b.rewrite()
	} else if unsynced {
		err = b.append(nil, true)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.unsaved = b.unsaved || err != nil
	return err
}

func (b *Book) rewrite() error {
	b.file.Lock()
	defer b.file.Unlock()
	b.mu.Lock()
	notes := slices.Collect(maps.Values(b.notes))
	b.lines = len(notes)
	b.mu.Unlock()
	return b.onDisk(func(v *vat.Vat) error { return v.SetNotes(encode(notes)) })
}

// addToAll lists a vat in every note.
func (b *Book) addToAll(name string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for path, n := range b.notes {
		if !slices.Contains(n.Behind, name) {
			n.Behind = append(slices.Clone(n.Behind), name)
			b.notes[path] = n
			b.behind[name]++
		}
	}
}
