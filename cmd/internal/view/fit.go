package view

import (
	"fmt"
	"io"
	"slices"
	"unicode/utf8"

	"github.com/vatd-project/vatd/cmd/internal/cli"
)

// plainWidth is the width of tables that do not go to a terminal.
const plainWidth = 80

// A grid is a table's rows, its heading first. Rows may be short.
type grid [][]string

// columnWidth includes the two spaces that part a column from the next.
func (g grid) columnWidth(column int) (width int) {
	for _, row := range g {
		if column < len(row) {
			width = max(width, utf8.RuneCountInString(cli.Text(row[column])))
		}
	}
	return width + 2
}

// fitting returns where the columns end that fit beside the first, starting with from. It takes at least one.
func (g grid) fitting(from, width int) (end int) {
	used := g.columnWidth(0) + g.columnWidth(from) - 2
	for end = from + 1; end < len(g[0]) && used+g.columnWidth(end) <= width; end++ {
		used += g.columnWidth(end)
	}
	return end
}

func (g grid) fits(width int) bool { return g.fitting(1, width) == len(g[0]) }

// print puts the columns that do not fit into a further table, which repeats the first column.
func (g grid) print(w io.Writer, width int) {
	for from := 1; from < len(g[0]); {
		if from > 1 {
			fmt.Fprintln(w)
		}
		end, t := g.fitting(from, width), cli.NewTable(w)
		for _, row := range g {
			t.Row(slices.Concat(row[:1], row[min(from, len(row)):min(end, len(row))])...)
		}
		t.Flush()
		from = end
	}
}
