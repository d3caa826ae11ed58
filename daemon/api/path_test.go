package api

import (
	"encoding/json"
	"testing"
)

func FuzzPathRoundTrips(f *testing.F) {
	for _, s := range []string{"", "plain", "a\nb\x1b[2J", "\xff\xfe", `\udc80`, "💀\x80\"", "\ufffd", "\xed\xb2\x80"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, name string) {
		text, err := json.Marshal(Path(name))
		var back Path
		if err != nil || json.Unmarshal(text, &back) != nil || string(back) != name {
			t.Errorf("%q went as %s and came back as %q (%v)", name, text, back, err)
		}
		_ = json.Unmarshal([]byte(name), &back) // any text at all must not panic
	})
}

func TestPathReadsSurrogatePairs(t *testing.T) {
	var p Path
	if err := json.Unmarshal([]byte(`"\ud83d\udc80\udc80"`), &p); err != nil || p != "💀\x80" {
		t.Errorf("got %q, %v", p, err)
	}
}
