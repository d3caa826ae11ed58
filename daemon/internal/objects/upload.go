package objects

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/internal/buffers"
	"github.com/vatd-project/vatd/daemon/internal/keeper"
	"github.com/vatd-project/vatd/daemon/internal/vats"
	"github.com/vatd-project/vatd/vat"
)

// An upload is a draft on a vat, and the room claimed for it.
type upload struct {
	vat     *vat.Vat
	draft   *vat.Draft
	claim   *keeper.Claim
	written int64
	// unwritten is what was read from the writer and found no room.
	unwritten []byte
}

// beginUpload opens a draft on a vat that could make room for the write. Nothing is
// deleted yet. elsewhere, which may be nil, says whether another vat could take it.
func beginUpload(ctx context.Context, k vats.Vat, w Write, elsewhere func() bool) (*upload, error) {
	claim := w.claimOn(k)
	claim.Unsized, claim.Confirms, claim.Elsewhere = w.Bytes == 0, true, elsewhere
	u := &upload{claim: claim}
	err := claim.Announce(ctx, w.Bytes)
	if err == nil {
		u.vat, u.draft, err = claim.Draft(ctx)
	}
	if err != nil {
		u.end()
		return nil, explainWriteError(claim.Keeper(), "", err)
	}
	claim.OfferDraft(u.draft)
	claim.Elsewhere = nil // once data has been read, there is no going back
	return u, nil
}

func (u *upload) end() {
	if u.draft != nil {
		u.draft.Discard()
	}
	if u.vat != nil {
		u.vat.Close()
	}
	u.claim.Release()
}

// copyFrom fills the draft. admitted is the largest request of the put's stream, or 0.
func (u *upload) copyFrom(ctx context.Context, data io.Reader, admitted int64) error {
	disk := u.claim.Keeper().Gate().Writer(ctx, u.draft.File(), admitted)
	buf, giveBack := buffers.Borrow()
	defer giveBack()
	for {
		n, readErr := data.Read(buf)
		if n > 0 {
			if err := u.claim.Cover(ctx, int64(n)); err != nil {
				u.unwritten = slices.Clone(buf[:n])
				return err
			}
			done := u.claim.Keeper().TrackIO()
			_, err := u.draft.Write(buf[:n])
			done()
			u.claim.Confirm()
			if err == nil {
				err = disk.Wrote(u.written, int64(n))
			}
			if err != nil {
				return err
			}
			u.written += int64(n)
		}
		if errors.Is(readErr, io.EOF) {
			return disk.Flush()
		} else if readErr != nil {
			return api.Errorf(api.CodeBadRequest, "the data broke off after %d bytes, so nothing was stored: %v", u.written, readErr)
		}
	}
}

// received reads again all that has come from the writer.
func (u *upload) received() io.Reader {
	return io.MultiReader(io.NewSectionReader(u.draft.File(), 0, u.written), bytes.NewReader(u.unwritten))
}

// nameTries bounds the turns of an overwrite whose name others keep taking and freeing.
const nameTries = 4

// publish gives a finished upload its owner and its name. taken says that the name was when the put began.
func (u *upload) publish(ctx context.Context, p put, taken bool) (err error) {
	rights := p.Setup.Rights
	if err := rights.Own(ctx, u.draft.File(), p.Class); err != nil {
		return err
	}
	// A free name may be taken by somebody else at any moment, so it is taken only if still free.
	for range nameTries {
		err = u.claim.Land(u.draft, p.path, func() error {
			if !taken {
				return u.draft.Publish(p.path, false, rights.DirOwner(p.Class))
			} else if err := p.check(ctx, u.vat); err != nil { // the upload may have taken long since the first check
				return err
			}
			return u.draft.Replace(p.path, func(rename func() error) error { return u.claim.Replace(ctx, p.path, rename) })
		})
		if changed := map[bool]error{false: fs.ErrExist, true: fs.ErrNotExist}[taken]; !p.overwrite || !errors.Is(err, changed) {
			break
		}
		taken = !taken
	}
	return err
}
