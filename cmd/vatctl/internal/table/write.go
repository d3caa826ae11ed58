package table

import "bytes"

// AppendText appends text to dst as one cell of a comma-separated row. Text that
// a spreadsheet would run as a formula gets an apostrophe in front.
func AppendText(dst, text []byte) []byte {
	start := bytes.TrimLeft(text, " ")
	formula := len(start) > 0 && bytes.IndexByte([]byte("=+-@\t\r\n"), start[0]) >= 0
	// Quotes also keep a cell whole where the separator is taken to be a
	// semicolon or a tab, and keep it from reading as a comment.
	quoted := bytes.ContainsAny(text, "\",;\t\r\n#")
	if quoted {
		dst = append(dst, '"')
	}
	if formula {
		dst = append(dst, '\'')
	}
	if !quoted {
		return append(dst, text...)
	}
	dst = append(dst, bytes.ReplaceAll(text, []byte(`"`), []byte(`""`))...)
	return append(dst, '"')
}
