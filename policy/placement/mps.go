package placement

import (
	"io"
	"strconv"

	"github.com/vatd-project/vatd/policy/placement/internal/lp"
)

// WriteMPS writes the whole linear program of a state in MPS format. Its
// optimum is the Objective that Solve reports.
func WriteMPS(w io.Writer, s State) error {
	m, err := newModel(s)
	if err != nil {
		return err
	}
	rows := make([]string, len(m.lp.Rows))
	for i := range rows {
		rows[i] = "M" + strconv.Itoa(i)
	}
	for i, v := range m.vats {
		for prefix, row := range map[string]int32{"C": v.spaceRow, "R": v.loadRow, "W": v.writeRow} {
			if row != lp.None {
				rows[row] = prefix + strconv.Itoa(i)
			}
		}
	}
	letters := [...]string{placed: "p", pinned: "p", unplaced: "u", deleted: "d", moved: "m", kept: "k", peak: "g"}
	return m.lp.WriteMPS(w, lp.Format{
		Whole: m.capacity, Rows: rows,
		Column: func(j int) string { return letters[m.flows[j].kind] + strconv.Itoa(j) },
	})
}
