package transfer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/vat"
)

// The data of a batch is each accepted file in turn: frames, each followed by
// its bytes, then a frame of no length and the SHA-256 of all those frames and
// bytes. Holes have no frames.
type frame struct{ Offset, Length int64 }

// abandoned, as the offset of a file's last frame, says that it could not be read.
const abandoned = -1

func (f frame) encode() []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(f.Offset)), uint64(f.Length))
}

// writeFile sends one file. A file that cannot be read is no fault of the stream.
func writeFile(ctx context.Context, w io.Writer, gate *diskio.Gate, open func() (*os.File, error), size int64, pace *Pace, buf []byte, sent func(int64)) (unreadable, err error) {
	digest, end := sha256.New(), frame{}
	file, unreadable := open()
	if unreadable != nil {
		_, err = w.Write(digest.Sum(frame{Offset: abandoned}.encode()))
		return unreadable, err
	}
	defer file.Close()
	source := gate.Reader(ctx, file, size, 0)
	for at, hole := int64(0), int64(0); at < size; {
		if at >= hole {
			at, hole = nextData(file, at, size)
			if at >= size {
				break
			}
		}
		f := frame{at, min(hole-at, pace.chunk())}
		if err := pace.wait(ctx, f.Length); err != nil {
			return nil, err
		}
		_, unreadable = source.ReadAt(buf[:f.Length], at)
		if err := ctx.Err(); err != nil {
			return nil, err
		} else if unreadable == nil && isDeleted(file) {
			unreadable = fs.ErrNotExist
		}
		if unreadable != nil {
			end.Offset = abandoned
			if errors.Is(unreadable, io.EOF) {
				unreadable = vat.ErrChanged
			}
			break
		}
		for _, part := range [][]byte{f.encode(), buf[:f.Length]} {
			if _, err := io.MultiWriter(digest, w).Write(part); err != nil {
				return nil, err
			}
		}
		at += f.Length
		sent(f.Length)
	}
	_, err = w.Write(digest.Sum(end.encode()))
	return unreadable, err
}

// isDeleted reports whether a file has lost its last name, so that only the move keeps its space from coming back.
func isDeleted(file *os.File) bool {
	var st unix.Stat_t
	return unix.Fstat(int(file.Fd()), &st) == nil && st.Nlink == 0
}

// nextData finds the next stretch that is not a hole. Where the file system cannot tell, all is data.
func nextData(file *os.File, from, size int64) (start, end int64) {
	start, err := file.Seek(from, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		return size, size
	} else if err != nil {
		return from, size
	}
	end, err = file.Seek(start, unix.SEEK_HOLE)
	if err != nil || end <= start {
		end = size
	}
	return start, min(end, size)
}

// verifyEvery is how much is written before it is read back, so that reading
// back follows the pace of the move and does not come in one burst.
const verifyEvery = 16 << 20

// A proof reads a draft back from the disk.
type proof struct {
	digest   hash.Hash
	unread   []frame
	unsynced bool
}

func (d *draft) readBack(ctx context.Context, gate *diskio.Gate, buf []byte) error {
	p, file := &d.proof, d.File()
	if !p.unsynced {
		return nil
	}
	if err := d.writer.Flush(); err != nil {
		return err
	} else if err := gate.Commit(ctx, false, file.Sync); err != nil {
		return err
	}
	// Clean pages are dropped, so the reads go to the disk; where they are not, the check is only weaker.
	_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
	written := gate.Reader(ctx, file, d.Size, 0)
	for _, f := range p.unread {
		if _, err := written.ReadAt(buf[:f.Length], f.Offset); err != nil {
			return err
		}
		p.digest.Write(f.encode())
		p.digest.Write(buf[:f.Length])
	}
	p.unread, p.unsynced = nil, false
	return nil
}

var (
	errCorrupt   = errors.New("its copy did not read back the same")
	errAbandoned = errors.New("the sender could not read it")
	errBadFrame  = errors.New("the data is not framed as this version of vatd frames it")
)

// fill writes the stream into the drafts. An error in one file leaves the others in the batch.
func (s *staging) fill(ctx context.Context, data io.Reader, step func(string)) error {
	buf, unverified := make([]byte, maxFrame), int64(0)
	verify := func() {
		unverified = 0
		defer s.pace.gate.Own("")()
		s.each(func(d *draft) error { return d.readBack(ctx, s.keeper.Gate(), buf) })
	}
	for _, d := range s.drafts {
		if d.Draft == nil { // it was refused, and is not in the stream
			continue
		}
		d.writer = s.keeper.Gate().Writer(ctx, d.File(), 0)
		for d.digest == nil {
			var f frame
			if err := binary.Read(data, binary.BigEndian, &f); err != nil {
				return err
			} else if f.Length < 0 || f.Length > maxFrame || f.Length > 0 && (f.Offset < 0 || f.Offset > d.Size-f.Length) {
				return errBadFrame
			}
			body := buf[:f.Length]
			if f.Length == 0 {
				d.digest = make([]byte, sha256.Size)
				body = d.digest
			}
			if _, err := io.ReadFull(data, body); err != nil {
				return err
			} else if err := s.pace.wait(ctx, f.Length); err != nil {
				return err
			}
			if d.err == nil {
				d.err = d.take(ctx, f, body)
			}
			unverified += f.Length
			if unverified >= verifyEvery {
				verify()
			}
			step("filling")
		}
	}
	if n, err := io.CopyN(io.Discard, data, 1); n > 0 {
		return errBadFrame
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	verify()
	s.each(func(d *draft) (err error) {
		if !bytes.Equal(d.proof.digest.Sum(nil), d.digest) {
			return errCorrupt
		}
		// Reading back may have set the time of access, which is no reason to fail.
		_ = d.setTimes(d.File())
		d.copy.Info, err = d.Stat()
		return err
	})
	return nil
}

// take writes a frame, or at the last one finishes the draft.
func (d *draft) take(ctx context.Context, f frame, body []byte) error {
	d.proof.unsynced = true
	if f.Offset == abandoned {
		return errAbandoned
	} else if f.Length == 0 {
		if err := d.File().Truncate(d.Size); err != nil {
			return err
		} else if err := d.writer.Flush(); err != nil {
			return err
		}
		// Only a hint, which lets one commit of the file system's journal serve the whole batch.
		_ = unix.SyncFileRange(int(d.File().Fd()), 0, 0, unix.SYNC_FILE_RANGE_WRITE)
		return d.apply(d.File())
	}
	if err := d.claim.Cover(ctx, (f.Length+minChunk-1)&^(minChunk-1)); err != nil {
		return err
	}
	d.proof.unread = append(d.proof.unread, f)
	if _, err := d.File().WriteAt(body, f.Offset); err != nil {
		return err
	}
	return d.writer.Wrote(f.Offset, f.Length)
}
