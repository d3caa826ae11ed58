package mover

import "math/rand/v2"

// A picker chooses which of the files in a range of dates move.
type picker struct {
	// left is the bytes that are still to move.
	left func() int64
	// share is the part of the bytes that is taken, evenly over the range. With 0 the oldest are.
	share  float64
	start  int64 // what was left at first
	passed int64 // bytes that have been offered
}

func newPicker(part Part, left func() int64) *picker {
	p := &picker{left: left, start: left()}
	if part.Among > part.Bytes {
		p.share = float64(p.start) / float64(part.Among)
	}
	return p
}

// wants is offered each file in turn. left is what would still be to move without this one. Chance decides
// between neighbours, so that sources who write in turn are all in the sample.
func (p *picker) wants(bytes, left int64) bool {
	p.passed += bytes
	owed := p.share*float64(p.passed) - float64(p.start-left)
	return p.share == 0 || owed >= rand.Float64()*float64(bytes)
}
