package daemon

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net/http/httptrace"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
)

// versionData is a file's content, in which every word names the version.
func versionData(version uint64, size int64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, version), int(size/8))
}

// A crowdPut is how a writer behaves.
type crowdPut struct {
	kind   writeKind
	class  crowdClass
	path   string
	size   int64
	hangUp int64 // if not 0, after so many bytes
	// beforeEnd, if set, runs before it hangs up, closes its pipe or sends its last bytes.
	beforeEnd func()
}

// hookReader runs a function, and has no data.
type hookReader func() error

func (r hookReader) Read([]byte) (int, error) { return 0, r() }

// countedReader notes what the client takes as sent.
type countedReader struct {
	io.Reader
	h *history
	w *crowdWrite
}

func (r countedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.h.note(func(moment) { r.w.sent += int64(n) })
	return n, err
}

func (a *actor) put(p crowdPut) {
	w := a.beginWrite(&crowdWrite{kind: p.kind, class: p.class, path: p.path, size: p.size})
	class, name, _ := strings.Cut(p.path, "/")
	req := api.PutRequest{Class: class, Name: name, Size: p.size, Overwrite: true}
	first, last, end := p.size/2, p.size/2, io.EOF
	if p.kind == pipedPut {
		req.Size, first, last = 0, p.size, 0
	}
	if p.hangUp > 0 {
		first, last, end = p.hangUp, 0, io.ErrClosedPipe
	}
	body := io.MultiReader(bytes.NewReader(versionData(w.version, first)), hookReader(func() error {
		if p.beforeEnd != nil {
			p.beforeEnd()
		}
		return end
	}), bytes.NewReader(versionData(w.version, last)))
	trace := &httptrace.ClientTrace{Got100Continue: func() { a.note(func(now moment) { w.begun = now }) }}
	stored, err := a.b.Put(httptrace.WithClientTrace(a.b.ctx, trace), req, countedReader{body, a.history, w})
	if err != nil {
		// The daemon may not have noticed yet. This put waits for the name, and then fits nowhere.
		req.Size = 1 << 40
		_, err = a.b.Put(a.b.ctx, req, strings.NewReader(""))
		if errors.Is(err, &api.Error{Code: api.CodeUnavailable}) {
			return // so the write counts as going on
		}
	}
	a.endWrite(w, stored.Vat)
}

func (a *actor) putKind() writeKind { return []writeKind{sizedPut, pipedPut}[a.IntN(2)] }

// puts stores new files of the given classes.
func puts(classes ...crowdClass) step {
	return func(a *actor) {
		class := classes[a.IntN(len(classes))]
		a.put(crowdPut{kind: a.putKind(), class: class, path: a.newName(class), size: crowdUnit * (1 + a.Int64N(crowdLargestFile/crowdUnit))})
		a.dawdle(20 * time.Millisecond)
	}
}

// putsSlowly is a pipe that stays open after its last byte, for some turns or until a drain is done.
func putsSlowly(class crowdClass) step {
	return func(a *actor) {
		turns := a.IntN(200)
		a.put(crowdPut{kind: pipedPut, class: class, path: a.newName(class), size: crowdUnit, beforeEnd: func() {
			for ; turns > 0 && !a.drained(); turns-- {
				a.awaitTurns(1)
			}
		}})
		a.awaitTurns(2)
	}
}

// overwrites races with others for a few names.
func overwrites(a *actor) {
	a.put(crowdPut{kind: a.putKind(), class: classTin, path: a.sharedName(), size: crowdUnit})
	a.dawdle(20 * time.Millisecond)
}

// overwritesSlowly replaces a file that is about to be deleted, and takes some turns over it.
func overwritesSlowly(a *actor) {
	if r := a.soonToGo("a", 30); r != nil {
		a.put(crowdPut{kind: a.putKind(), class: r.class, path: r.path, size: r.size, beforeEnd: func() { a.awaitTurns(10) }})
	}
}

// staysSilent states most of a vat as its size, sends a little, says nothing for a while, and hangs up.
func staysSilent(a *actor) {
	turns := a.IntN(6)
	a.put(crowdPut{kind: sizedPut, class: classGold, path: a.newName(classGold), size: 100 * crowdUnit, hangUp: crowdUnit, beforeEnd: func() { a.awaitTurns(turns) }})
	a.dawdle(20 * time.Millisecond)
}

// pipesTooMuch sends a good part of a vat without a size, and hangs up.
func pipesTooMuch(a *actor) {
	a.put(crowdPut{kind: pipedPut, class: classGold, path: a.newName(classGold), hangUp: 50 * crowdUnit, beforeEnd: func() { a.awaitTurns(3) }})
	a.dawdle(50 * time.Millisecond)
}

// putsBelowAFile sends much data under a name that cannot be had.
func putsBelowAFile(a *actor) {
	a.put(crowdPut{kind: misnamedPut, class: classGold, path: "gold/keep/below", size: 60 * crowdUnit})
	a.dawdle(50 * time.Millisecond)
}

// reserves asks for room, and never writes.
func reserves(class crowdClass) step {
	return func(a *actor) {
		w := a.beginWrite(&crowdWrite{kind: reservation, class: class, size: crowdUnit * (8 + a.Int64N(16))})
		at, _ := a.b.Place(a.b.ctx, api.PlaceRequest{Class: class.String(), Size: w.size}) // a refusal names no vat
		a.endWrite(w, at.Vat)
		a.dawdle(40 * time.Millisecond)
	}
}

// placesAndWrites asks where to write, and does so only once a drain has nothing else to do.
// Its cast needs a reservation_ttl that outlasts the run.
func placesAndWrites(a *actor) {
	at, err := a.b.Place(a.b.ctx, api.PlaceRequest{Class: classPlaced.String()})
	if err != nil {
		a.dawdle(20 * time.Millisecond)
		return
	}
	idle := func(m api.Move) bool { return m.State == api.MoveDone || m.State == api.MoveWaiting && m.Detail != "" }
	for a.pause(10 * time.Millisecond) {
		all, err := a.b.Moves(a.b.ctx)
		if !a.succeed(err) || slices.ContainsFunc(all.Moves, idle) {
			break
		}
	}
	a.awaitTurns(2)
	w := a.beginWrite(&crowdWrite{kind: directWrite, class: classPlaced, path: a.newName(classPlaced), size: crowdUnit})
	a.succeed(os.WriteFile(a.b.path(at.Vat+"/"+w.path), versionData(w.version, w.size), 0o644))
	a.endWrite(w, at.Vat)
}

// gets reads a name that others overwrite, or one that may be on the move.
func gets(a *actor) {
	path := a.sharedName()
	if r := a.soonToGo(drainedVat, 4); r != nil && a.IntN(2) == 0 {
		path = r.path
	}
	a.get(path)
	a.dawdle(10 * time.Millisecond)
}

func (c *crowd) get(path string) {
	class, name, _ := strings.Cut(path, "/")
	read := crowdRead{period: period{from: c.now()}, path: path}
	data, err := c.b.read(class, name)
	c.note(func(now moment) {
		read.to, read.found = now, err == nil
		size := int64(crowdUnit)
		if len(data) >= 8 {
			read.version = binary.BigEndian.Uint64([]byte(data))
		}
		known := read.version > 0 && read.version <= uint64(len(c.writes)) && c.writes[read.version-1].path == path
		if known {
			size = c.writes[read.version-1].size
		}
		switch {
		case err != nil && !errors.Is(err, &api.Error{Code: api.CodeNotFound}):
			c.fault("get", "%s: %v", path, err)
		case err == nil && (read.version > 0 && !known || data != string(versionData(read.version, size))):
			c.fault("get", "%s gave %d bytes that are no whole version of it", path, len(data))
		default:
			c.reads = append(c.reads, read)
		}
	})
}
