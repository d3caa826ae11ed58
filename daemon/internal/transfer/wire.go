// Package transfer moves batches of files from one vat to another, on the same
// node or not. It works on the two vats through their keepers.
//
// The sender leads, and at least one whole copy exists at every instant:
//
//  1. Offer: the receiver claims room and makes hidden drafts.
//  2. Fill: the data is written, synced, read back from the disk and compared.
//  3. The sender records an Intent, which names the originals and the drafts.
//  4. Publish: the drafts get their holds, then their names, durably.
//  5. The sender unlinks the originals that have not changed, has the other
//     copies retracted, and drops the Intent.
//
// A crash before 3 leaves only drafts, which the receiver removes. After it,
// Recover reads the Intent: a file whose original is whole loses its copy, and
// any other is finished.
//
// An object of several files is a batch by itself, and moves whole or not at all.
// A bundle repeats 1 and 2 until it is complete in a hidden directory, and then
// comes and goes by one rename at each end.
package transfer

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"syscall"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/store"
	"github.com/vatd-project/vatd/vat"
)

// The limits on a batch, which keep its description within one request.
const (
	MaxFiles       = 64
	maxDescription = 400 << 10
	maxFrame       = 1 << 20
)

// A Peer is the receiving side. Receiver is one, and so is a client of another node's.
type Peer interface {
	Offer(context.Context, Offer) (Verdicts, error)
	Fill(ctx context.Context, batch Batch, data io.Reader) (Verdicts, error)
	Publish(context.Context, Publication) (Verdicts, error)
	Settle(context.Context, Settlement) (Present, error)
}

// A Batch names one transfer. A vat sends one at a time.
type Batch struct {
	From  string `json:"from"`
	To    string `json:"to"`
	Token string `json:"token"`
}

// An Offer describes the files of a batch.
type Offer struct {
	Batch
	Kind     api.MoveKind `json:"kind"`
	NoDelete bool         `json:"no_delete"`
	Rate     float64      `json:"rate"`
	Parcels  []Parcel     `json:"parcels"`
	Bundle   *Bundle      `json:"bundle,omitempty"`
}

// A Bundle is the directory that all the parcels of a batch make up.
type Bundle struct {
	Dir   api.Path `json:"dir"`
	Bytes int64    `json:"bytes"` // allocated, of all its files
	// Continued says that the offer adds to the last one, which has been filled.
	Continued bool `json:"continued,omitempty"`
	// BareDirs are those in it that are above no file, parents first.
	BareDirs []Dir `json:"bare_dirs,omitempty"`
}

// A Parcel is all there is to a file but its data. Times are Unix nanoseconds.
type Parcel struct {
	Names []Name `json:"names"`
	Dirs  []Dir  `json:"dirs"` // above the names, parents first
	Size  int64  `json:"size"`
	Bytes int64  `json:"bytes"` // allocated
	// Value is the most that may be deleted to make room for it.
	Value   float64 `json:"value"`
	Written int64   `json:"written"`
	// Arrived is when it came to the first of its vats, if that is not Written.
	Arrived int64 `json:"arrived,omitempty"`
	Metadata
}

// A Name is a keeper.Name in a form that JSON can carry.
type Name struct {
	Path  api.Path `json:"path"`
	Class string   `json:"class"`
	Pins  []Pin    `json:"pins,omitempty"`
}

// A Pin is a hold or a class on a name, or on a directory above it.
type Pin struct {
	Path  api.Path  `json:"path"`
	Hold  *vat.Hold `json:"hold,omitempty"`
	Class string    `json:"class,omitempty"`
}

// A Dir says how to make a directory that the receiver lacks.
type Dir struct {
	Path api.Path    `json:"path"`
	UID  int         `json:"uid"`
	GID  int         `json:"gid"`
	Mode fs.FileMode `json:"mode"`
	ACL  []byte      `json:"acl,omitempty"`
}

// Verdicts has an element for each parcel of the offer.
type Verdicts struct {
	Verdicts []Verdict `json:"verdicts"`
}

// A Verdict says why a file is out of its batch. Its code is CodeRefused only for want of room.
type Verdict struct {
	Refusal *api.Error `json:"refusal,omitempty"`
	Copy    *Identity  `json:"copy,omitempty"` // from Fill
}

// An Identity tells a file from any other that has had its names.
type Identity struct {
	Names    []Name `json:"names"`
	Inode    uint64 `json:"inode"`
	Born     int64  `json:"born"`
	Modified int64  `json:"modified"`
	Written  int64  `json:"written"`
	Size     int64  `json:"size"`
	Bytes    int64  `json:"bytes"`
	// Bundle is the directory that the file stands for, if any, and Digest that of a copy's files.
	Bundle api.Path `json:"bundle,omitempty"`
	Digest string   `json:"digest,omitempty"`
}

// A Publication says which files of a batch are to get their names.
type Publication struct {
	Batch
	Wanted []bool `json:"wanted"`
}

// A Settlement ends a batch, removes the copies in Retract, and asks after those in Ask.
type Settlement struct {
	Batch
	Retract []Identity `json:"retract,omitempty"`
	Ask     []Identity `json:"ask,omitempty"`
}

// Present says, for each file asked after, whether it has all its names.
type Present struct {
	Whole []bool `json:"whole"`
}

func wireNames(names []keeper.Name, pins bool) (out []Name) {
	for _, n := range names {
		name := Name{Path: api.Path(n.Path), Class: n.Class}
		for _, p := range n.Pins {
			if pins {
				name.Pins = append(name.Pins, Pin{api.Path(p.Path), p.Hold, p.Class})
			}
		}
		out = append(out, name)
	}
	return out
}

func keeperNames(names []Name) (out []keeper.Name) {
	for _, n := range names {
		name := keeper.Name{Path: string(n.Path), Label: store.Label{Class: n.Class}}
		for _, p := range n.Pins {
			name.Pins = append(name.Pins, vat.Pin{Path: string(p.Path), Hold: p.Hold, Class: p.Class})
		}
		out = append(out, name)
	}
	return out
}

func identify(t keeper.MoveFile) Identity {
	return Identity{Names: wireNames(t.Names, false), Inode: t.Inode, Born: t.Born, Modified: t.Modified, Written: t.Written, Size: t.Size, Bytes: t.Bytes}
}

func (id Identity) moveFile() keeper.MoveFile {
	return keeper.MoveFile{Names: keeperNames(id.Names), Written: id.Written, Bundle: keeper.BundleID{Dir: string(id.Bundle), Digest: id.Digest},
		Info: vat.Info{Inode: id.Inode, Born: id.Born, Modified: id.Modified, Size: id.Size, Bytes: id.Bytes, Links: uint32(len(id.Names))}}
}

func moveFiles(ids []Identity) (out []keeper.MoveFile) {
	for _, id := range ids {
		out = append(out, id.moveFile())
	}
	return out
}

// count is how many of the file's names are in the set.
func (id Identity) count(set map[string]bool) (n int) {
	for _, name := range id.Names {
		if set[string(name.Path)] {
			n++
		}
	}
	return n
}

// Reason words an error without its path, so that files that stay for one cause can be counted together.
func Reason(err error) *api.Error {
	if coded, ok := errors.AsType[*api.Error](err); ok {
		return coded
	}
	if errors.Is(err, fs.ErrNotExist) {
		return api.Errorf(api.CodeNotFound, "it has gone")
	}
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return api.Errorf(api.CodeFailed, "%s: %v", failed.Op, failed.Err)
	}
	return api.Errorf(api.CodeFailed, "%v", err)
}

// diskFault reports an error for which a vat is to be avoided.
func diskFault(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.ENOSPC || errno == syscall.EDQUOT || errno == syscall.EIO || errno == syscall.EROFS
}
