package cli

import (
	"strings"
	"testing"
)

func TestTableLinesUpOnATerminal(t *testing.T) {
	var got strings.Builder
	table := NewTable(&got, "NAME", "SIZE", "NOTE")
	table.Row("硬盘一", "1", "wide")
	table.Row("a", "runs past its column", "")
	table.Row("cafe\u0301", "22", "accent")
	table.Flush()
	want := "NAME    SIZE  NOTE\n" +
		"硬盘一  1     wide\n" +
		"a       runs past its column\n" +
		"cafe\u0301    22    accent\n"
	if got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
}
