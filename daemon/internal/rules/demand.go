package rules

// A Demand is room that writes of one value need beyond what the index counts.
type Demand struct {
	Value float64
	// Drafted has been written, by writers that said how much would come.
	Drafted int64
	// Unwritten may never be stored: reservations, room kept ahead of a writer, and all of a pipe.
	Unwritten int64
	// Owed has been stored, and is in the index, but the room for it has yet to be made.
	Owed int64
}

// Demands is all that one vat's writers need.
type Demands struct {
	List []Demand
	// MaxUnwritten is the most that is deleted for all unwritten bytes together.
	MaxUnwritten int64
}

// What may be deleted for unwritten bytes is a twentieth of a vat. On a small vat
// that would not hold one ordinary file, so there it is 4 GiB, up to a third.
const (
	unwrittenShare, smallVatUnwrittenShare = 20, 3
	leastUnwritten                         = 4 << 30
)

// MaxUnwritten is that bound for a vat with so many usable bytes.
func MaxUnwritten(usable int64) int64 {
	return min(max(usable/unwrittenShare, leastUnwritten), usable/smallVatUnwrittenShare)
}

// atLeast sums the demands of the writes that are worth value or more, and what those worth less owe.
func (d Demands) atLeast(value float64) (sum Demand) {
	for _, one := range d.List {
		if one.Value >= value {
			sum.Drafted, sum.Unwritten = sum.Drafted+one.Drafted, sum.Unwritten+one.Unwritten
		} else {
			sum.Owed += one.Owed
		}
	}
	return sum
}

// Wanted is the bytes for which data of that value may be deleted. It is less than
// zero while cheaper writes owe room: dearer data does not pay for them.
func (d Demands) Wanted(value float64) int64 {
	sum := d.atLeast(value)
	return sum.Drafted + min(sum.Unwritten, d.MaxUnwritten) - sum.Owed
}

// A Need says how much has to be freed. That depends on what the next file is
// worth, since no write costs data worth more than itself.
type Need struct {
	// Base is the shortage whatever the value.
	Base Shortage
	// Own are the vat's demands, and Neighbours those of the other vats on its file system.
	Own        Demands
	Neighbours []Demands
	// Limit caps each measure.
	Limit Shortage
}

// Exactly is a need that does not depend on value.
func Exactly(s Shortage) Need { return Need{Base: s, Limit: Shortage{Unbounded, Unbounded, Unbounded}} }

// At is the shortage for which a file of that value may go.
func (n *Need) At(value float64) Shortage {
	own := n.Own.Wanted(value)
	disk := n.Base.Disk + own
	for _, d := range n.Neighbours {
		disk += d.Wanted(value)
	}
	return Shortage{min(n.Base.Quota+own, n.Limit.Quota), min(disk, n.Limit.Disk), n.Base.Inodes}
}

// Plus is the need with extra bytes to be freed, whatever their value.
func (n Need) Plus(extra int64) Need {
	n.Base.Quota, n.Base.Disk = n.Base.Quota+extra, n.Base.Disk+extra
	return n
}

// Free takes what a deletion gives back off the need.
func (n *Need) Free(freed Shortage) {
	for _, s := range [...]*Shortage{&n.Base, &n.Limit} {
		s.Quota, s.Disk, s.Inodes = s.Quota-freed.Quota, s.Disk-freed.Disk, s.Inodes-freed.Inodes
	}
}
