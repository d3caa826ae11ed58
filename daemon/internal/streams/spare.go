package streams

import (
	"math"
	"slices"

	"github.com/vatd-project/vatd/daemon/internal/diskio"
	"github.com/vatd-project/vatd/daemon/internal/readload"
	"github.com/vatd-project/vatd/policy/admission"
	"github.com/vatd-project/vatd/policy/device"
)

const (
	// leastShare keeps vatd's own work creeping on where the promises leave nothing. It fits
	// between the 4% of late requests that admission plans for and the 5% that it promises.
	leastShare = 0.01
	// Below minPiece a request costs hardly less, and above maxPiece it moves hardly more.
	minPiece, maxPiece = 64 << 10, 4 << 20
	// piecesPerBound is how many whole pieces must fit in the tightest bound.
	piecesPerBound = 3
	// spareName stands for vatd's own work in a workload. No stream's name starts with a bracket.
	spareName = "(vatd)"
)

// unknownDisk stands in on a disk that has promises but no model.
var unknownDisk = device.Model{Seek: 0.008, Bandwidth: 150e6}

// leastAllowance is for a disk whose load has not been reviewed yet, or leaves nothing.
func leastAllowance(disk string, m *device.Model) diskio.Allowance {
	a := diskio.Allowance{Disk: disk, Model: unknownDisk, Share: leastShare, Piece: minPiece}
	if m != nil {
		a.Model = *m
	}
	return a
}

// allowance finds the size of piece in which vatd's own work gets furthest, and the share of the
// disk that it can then take as one more stream. Pieces come evenly, which is gentler than the test assumes.
func (d disk) allowance(w admission.Workload) diskio.Allowance {
	tightest := math.Inf(1)
	for _, e := range d.entries {
		tightest = min(tightest, e.Bound)
	}
	best := leastAllowance(d.sites[0].Load.Disk, d.model(""))
	for try := best; try.Piece <= maxPiece; try.Piece *= 2 {
		if try.Piece > minPiece && try.PieceTime() > tightest/piecesPerBound {
			break
		}
		best.Piece = try.Piece
	}
	try, found := best, false
	for best.Piece = minPiece; try.Piece >= minPiece; try.Piece /= 2 {
		with := w
		with.Streams = append(slices.Clip(w.Streams), admission.Stream{Name: spareName, Rate: min(1/try.PieceTime(), 1e9), ServiceMean: try.PieceTime()})
		decision, _ := admission.Admit(with, spareName) // what cannot be tested is granted nothing
		try.Share = decision.HighestRate * try.PieceTime()
		if try.Share > leastShare && try.Rate() > best.Rate() {
			best, found = try, true
		} else if found {
			break
		}
	}
	return best
}

// Spare is what the promises on a vat's disk leave for undeclared writers and moves: so many bulk
// requests a second, or in the gate's pieces so many bytes. Without promises, limited is false.
func (b *Book) Spare(vat string) (requests, bytes float64, limited bool) {
	a, limited := b.Gates.Of(vat).Allowance()
	if !limited || a.Share <= leastShare {
		return 0, 0, limited
	}
	return a.Share / a.Model.WriteTime(readload.Chunk), a.Rate(), true
}
