package indexer

import (
	"slices"

	"github.com/vatd-project/vatd/vat"
)

// pacedChunk is the names that a scan looks at in one turn at the gate. Their inodes mostly share a few blocks.
const pacedChunk = 128

// canWait reports whether a scan has to give way to the streams on the disk. One that
// stands between writers and room does not: no deleting may be waiting for it.
func (x *Indexer) canWait(s *scan) bool {
	if s.root != "" || s.blocking || s.urgent || !x.Chore.Limited() || !x.Known() || x.Polled() {
		return false
	}
	need := x.Ledger.Balance().Need
	return s.number != x.arrivals.firstScan || !need.At(0).Any()
}

// scanInTurn takes a scan one small step further, if the gate lets it.
func (x *Indexer) scanInTurn(v *vat.Vat, s *scan) error {
	done, now := x.Chore.Begin()
	if !now {
		return nil
	}
	defer done()
	return x.scanSlice(v, []*scan{s}, func() bool { return false }, pacedChunk)
}

// ScanGoesOn reports whether a scan is unfinished, and is not waiting for its turn at the gate.
func (x *Indexer) ScanGoesOn() bool {
	return slices.ContainsFunc(x.scans.pending, func(s *scan) bool { return s.root != "" || !x.Chore.Waiting() || !x.canWait(s) })
}
