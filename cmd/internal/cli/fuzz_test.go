package cli

import (
	"strconv"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func FuzzText(f *testing.F) {
	for _, s := range []string{"plain größe", "\x1b[2J\a", "a\nb\tc\r", "\xff\xc3", "\u009b\u202e\u2028", "\ufffd", `\x1b`} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		got := Text(s)
		if !utf8.ValidString(got) || strings.ContainsFunc(got, func(r rune) bool { return unicode.In(r, unicode.C, unicode.Zl, unicode.Zp) }) {
			t.Errorf("%q is printed as %q", s, got)
		}
		// Nothing is lost: Go reads the escapes back.
		if back, err := strconv.Unquote(`"` + got + `"`); !strings.ContainsAny(s, `\"`) && (err != nil || back != s) {
			t.Errorf("%q is printed as %q, which reads as %q", s, got, back)
		}
	})
}
