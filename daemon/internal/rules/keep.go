package rules

import (
	"cmp"
	"fmt"
	"time"

	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/store"
)

// An Act is a way in which vatd can take a file from under its name.
type Act uint8

// The acts.
const (
	Delete Act = 1 << iota
	Move
	Overwrite
	Retract   // a copy that a move has made, and that is not needed after all
	Supersede // an older copy, after an overwrite on another vat
)

// A File is what is known of one file, or of several that are alike.
type File struct {
	Class *config.Class // nil if it has none
	Age   time.Duration
	Held  bool
	// JustArrived says that it came to the vat less than min_age ago, though it is older.
	// Arrived is when, for a caller that wants sentences.
	JustArrived bool
	Arrived     time.Time
	// HoldText says by whom and until when, for a caller that wants sentences.
	HoldText string
	// InFloor says that it is among its class's newest min_size bytes on the node, and would go for another class.
	InFloor bool
	// Replacing says that a new version is on its way, which may yet fail.
	Replacing bool
	// LinkedOutside says that it has a hard link that vatd does not manage.
	LinkedOutside bool
	// Filling says that a new member of its object is on its way.
	Filling bool
	// Mixed says that it is one object with files of another class, or of none.
	Mixed bool
	// DiskSays is why the disk would not let it go just now; nil if it would, or was not asked.
	DiskSays error
}

// FileOf describes a file with that label, whose age counts from written, in Unix nanoseconds.
func FileOf(cfg *config.Config, label store.Label, written int64, now time.Time) File {
	return File{Class: cfg.Class(label.Class), Age: now.Sub(time.Unix(0, written)), Held: label.Held, JustArrived: label.JustArrived, Mixed: label.Mixed}
}

// Indexed describes one file of the index. It goes by the file's arrival, which its label may lag behind.
func Indexed(cfg *config.Config, file store.File, now time.Time) File {
	f := FileOf(cfg, file.Label, file.Written, now)
	f.Arrived = time.Unix(0, file.Arrived)
	f.JustArrived = f.Class != nil && file.Arrived != 0 && file.Arrived > file.Written && f.Class.Young(now.Sub(f.Arrived))
	return f
}

// Reasons is a set of reasons why a file must stay.
type Reasons uint16

// The reasons.
const (
	NoClass Reasons = 1 << iota
	Young
	Held
	Replacing
	LinkedOutside
	InUse
	JustArrived
	Mixed
	Floor
	Filling
)

// protections has a row for each reason: the acts that it stops, and the files that it covers.
var protections = []struct {
	reason Reasons
	stops  Act
	covers func(File) bool
	text   func(File) string
}{
	{NoClass, Delete | Move | Supersede, func(f File) bool { return f.Class == nil },
		func(File) string { return "it is of no class" }},
	{Young, Delete, func(f File) bool { return f.Class != nil && f.Class.Young(f.Age) },
		func(f File) string { return fmt.Sprintf("it is younger than min_age (%v)", f.Class.MinAge) }},
	{JustArrived, Delete, func(f File) bool { return f.Class != nil && f.JustArrived },
		func(f File) string {
			return fmt.Sprintf("it arrived or was written at %s, and min_age (%v) counts from then, even past max_age", f.Arrived.UTC().Format(time.RFC3339), f.Class.MinAge)
		}},
	{Held, Delete | Overwrite | Supersede, func(f File) bool { return f.Held },
		func(f File) string { return cmp.Or(f.HoldText, "it is held") }},
	{Floor, Delete, func(f File) bool { return f.Class != nil && f.InFloor && !f.Class.Expired(f.Age) },
		func(f File) string {
			return fmt.Sprintf("it is within its class's min_size (%s), so only that class's own new data, a cap or max_age can take it", Size(f.Class.MinSize))
		}},
	{Replacing, Delete | Move | Supersede, func(f File) bool { return f.Replacing },
		func(File) string { return "it is being overwritten" }},
	{LinkedOutside, Move, func(f File) bool { return f.LinkedOutside },
		func(File) string {
			return "it has a hard link outside the vat, or one of no class or in another object"
		}},
	{Mixed, Delete | Move, func(f File) bool { return f.Mixed },
		func(File) string { return "it is one object with files of another class, or of none" }},
	{Filling, Delete | Move, func(f File) bool { return f.Filling },
		func(File) string { return "another file is on its way to join it" }},
	{InUse, Delete | Move | Retract | Supersede, func(f File) bool { return f.DiskSays != nil },
		func(f File) string { return f.DiskSays.Error() }},
}

// WhyKeep returns the reasons for which the act must not be done to a file; 0 if it may.
func WhyKeep(act Act, f File) (why Reasons) {
	for _, p := range protections {
		if p.stops&act != 0 && p.covers(f) {
			why |= p.reason
		}
	}
	return why
}

// Sentences puts the reasons that WhyKeep gave for f into words.
func (why Reasons) Sentences(f File) []string {
	sentences := []string{}
	for _, p := range protections {
		if why&p.reason != 0 {
			sentences = append(sentences, p.text(f))
		}
	}
	return sentences
}
