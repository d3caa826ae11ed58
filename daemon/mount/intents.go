package mount

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

const (
	intentPrefix = "rename-"
	intentFormat = 1
)

// An intent records a rename that takes steps on several vats. It lies in .vatd on
// the vat of the first step. If that step has been made, the others are to follow.
type intent struct {
	Format int `json:"format"`
	// From is set if there are followers.
	From api.Path `json:"from,omitempty"`
	To   api.Path `json:"to"`
	// Inode and Born tell whether the first step has been made.
	Inode uint64 `json:"inode"`
	Born  int64  `json:"born"`
	// Replaces has the files that had the new name.
	Replaces []version `json:"replaces,omitempty"`
	// Follow has the other copies of a directory, or a file's older namesakes.
	Follow []follower `json:"follow,omitempty"`

	on   *branch
	path string
}

// A follower is what another vat had under a rename's old name.
type follower struct {
	Vat   string `json:"vat"`
	Inode uint64 `json:"inode"`
	Born  int64  `json:"born"`
	// Modified tells a file from a later one with its inode, where there are no birth times.
	Modified int64 `json:"modified,omitempty"`
}

func followerOf(f found) follower {
	id := follower{Vat: f.on.name, Inode: f.Ino, Born: f.born}
	if !f.IsDir() {
		id.Modified = f.version().Modified
	}
	return id
}

// intents keeps the records of renames, and finishes those that were cut short.
type intents struct {
	pool *pool

	mu         sync.Mutex
	searched   map[*branch]bool
	unfinished []*intent
}

func (is *intents) record(on *branch, note intent) (*intent, error) {
	note.Format, note.on, note.path = intentFormat, on, ownDir+"/"+intentPrefix+rand.Text()
	text, err := json.Marshal(note)
	if err != nil {
		return nil, err
	}
	err = on.do(change, func(root int) error {
		fd, err := openBelow(root, note.path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		file := os.NewFile(uintptr(fd), note.path)
		_, err = file.Write(text)
		return errors.Join(err, file.Sync(), file.Close(), syncPath(root, ownDir))
	})
	if err != nil {
		is.end(&note, true)
		return nil, err
	}
	return &note, nil
}

// end removes the record of a rename that has been finished or undone, and otherwise leaves it to resume.
func (is *intents) end(note *intent, settled bool) {
	if note == nil {
		return
	} else if settled {
		// One that stays is settled again at the next start.
		_ = note.on.do(change, func(root int) error {
			return withParent(root, note.path, func(dir int, name string) error { return unix.Unlinkat(dir, name, 0) })
		})
		return
	}
	is.mu.Lock()
	defer is.mu.Unlock()
	is.unfinished = append(is.unfinished, note)
}

// resume reads the records of the vats that it has not seen yet, and finishes what it can. It is for one goroutine.
func (is *intents) resume() {
	unseen := slices.DeleteFunc(slices.Clone(is.pool.branches()), func(b *branch) bool { return is.searched[b] })
	is.mu.Lock()
	notes := is.unfinished
	is.unfinished = nil
	is.mu.Unlock()
	for _, a := range each(unseen, look, readIntents) {
		notes, is.searched[a.on] = append(notes, a.value...), !errors.Is(a.err, errAway)
	}
	for _, note := range notes {
		is.end(note, is.pool.finish(note) == nil)
	}
}

func readIntents(b *branch, root int) (notes []*intent, _ error) {
	dir := procPath(root) + "/" + ownDir
	files, err := os.ReadDir(dir)
	for _, file := range files {
		if !strings.HasPrefix(file.Name(), intentPrefix) || !file.Type().IsRegular() {
			continue
		}
		note := &intent{on: b, path: ownDir + "/" + file.Name()}
		text, err := os.ReadFile(dir + "/" + file.Name())
		if err != nil {
			continue // another user's mount has made it
		} else if json.Unmarshal(text, note) != nil {
			note.To = "" // it was being written, so nothing has been renamed
		}
		if note.Format <= intentFormat {
			notes = append(notes, note)
		}
	}
	return notes, err
}

// finish makes the remaining steps of a rename. It fails while a vat is away that may need one.
func (p *pool) finish(note *intent) error {
	from, to := string(note.From), string(note.To)
	if !isPath(to) || from != "" && !isPath(from) {
		return nil
	}
	st, err := ask(note.on, look, func(root int) (stat, error) { return statPath(root, to) })
	if absent(err) || err == nil && (st.Ino != note.Inode || st.born != note.Born) {
		return nil
	} else if err != nil {
		return err
	}
	if len(note.Replaces) == 0 {
		return p.renameFollowers(note, nil)
	}
	err = errors.Join(p.dropReplaced(fileID{note.on, st.Ino, st.born}, to, note.Replaces, true, nil), p.renameFollowers(note, nil))
	for _, a := range each(p.branches(), look, func(*branch, int) (struct{}, error) { return struct{}{}, nil }) {
		err = errors.Join(err, a.err)
	}
	return err
}

func isPath(path string) bool { return vat.CheckPath(path) == nil }

// renameFollowers gives the new name to those of a rename's followers that still have the old one.
// Whatever else has come to have that name is left alone.
func (p *pool) renameFollowers(note *intent, who *caller) (failed error) {
	from, to := string(note.From), string(note.To)
	parent, _ := vat.Split(to)
	for _, f := range note.Follow {
		b := p.current.Load().branch(f.Vat)
		if b == nil {
			continue
		}
		st, err := ask(b, look, func(root int) (stat, error) { return statPath(root, from) })
		if absent(err) || err == nil && followerOf(found{b, st}) != f {
			continue
		} else if err == nil {
			err = p.mirrorPath(b, parent)
		}
		if err == nil {
			err = b.do(change.as(who), func(root int) error {
				// Any file that the rename was to replace has gone by now, so this would be a newer one.
				if other, err := statPath(root, to); err == nil && (!other.IsDir() || !st.IsDir()) {
					return unix.EEXIST
				}
				return cmp.Or(renameBelow(root, from, to, 0), syncPath(root, parent))
			})
		}
		if !errors.Is(err, fs.ErrExist) { // then both names are in use by now, and stay
			failed = errors.Join(failed, err)
		}
	}
	return failed
}

// dropReplaced removes the old versions of a file from the other vats. With durably, the
// new name is synced before they go, and their going afterwards.
func (p *pool) dropReplaced(file fileID, path string, old []version, durably bool, who *caller) error {
	dir, _ := vat.Split(path)
	if durably {
		err := file.on.do(change, func(root int) error {
			for at := dir; ; at, _ = vat.Split(at) { // those above may have just been made
				if err := syncPath(root, at); err != nil || at == "" {
					return err
				}
			}
		})
		if err != nil {
			return err
		}
	}
	removed, err := p.removeVersions(path, old, file, who)
	for _, f := range removed {
		if failed := f.on.do(change, func(root int) error { return syncPath(root, dir) }); !absent(failed) {
			err = errors.Join(err, failed)
		}
	}
	return err
}
