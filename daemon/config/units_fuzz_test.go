package config

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func FuzzSize(f *testing.F) {
	for _, text := range []string{"4TiB", "1.5 gb", "1_000", "1,5G", "-1", "16EiB", "1e30", "120MB/s", ".", ""} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		n, err := ParseSize(text)
		if err == nil && (n < 0 || n > maxSize || strings.ContainsAny(text, ",-")) {
			t.Errorf("%q is read as %d", text, n)
		}
		if again, err := ParseSize(fmt.Sprint(n)); n < 1<<53 && (err != nil || again != n) {
			t.Errorf("%d came back as %d, %v", n, again, err)
		}
		if rate, err := ParseRate(text); err == nil && !(rate >= 0 && rate <= maxSize) {
			t.Errorf("%q is read as the rate %g", text, rate)
		}
	})
}

func FuzzDuration(f *testing.F) {
	for _, text := range []string{"1h30m", "90d", "8ms", ".5s", "1M", "-1s", "0", "201y", "1 h 2 min", strings.Repeat("9", 400) + "s"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		d, err := ParseDuration(text)
		if err != nil {
			return
		} else if d < 0 || d > 200*365*24*time.Hour {
			t.Errorf("%q is read as %v", text, d)
		}
		if want, err := time.ParseDuration(text); err == nil && (d-want).Abs() > want>>40+time.Duration(len(text)) {
			t.Errorf("%q is read as %v, and by Go as %v", text, d, want)
		}
	})
}
