package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// maxSize keeps sums of many sizes inside an int64.
const maxSize = 1 << 60

// ParseSize reads a number of bytes, such as "4TiB", "500 MB" or "4096".
func ParseSize(s string) (int64, error) {
	if strings.Contains(s, ",") {
		return 0, fmt.Errorf("size %q has a comma, which could mean two things; write it like \"1.5GiB\" or \"1500MiB\"", s)
	}
	n, err := humanize.ParseBytes(strings.ReplaceAll(strings.TrimSpace(s), "_", ""))
	if err != nil {
		return 0, fmt.Errorf("%q is not a size; write it like \"64MiB\" or \"4TB\"", s)
	}
	if n > maxSize {
		return 0, fmt.Errorf("size %q is over the limit of 1 EiB; check its unit", s)
	}
	return int64(n), nil
}

// ParseRate reads bytes per second, such as "120MB/s".
func ParseRate(s string) (float64, error) {
	n, err := ParseSize(strings.TrimSuffix(strings.ToLower(strings.TrimSpace(s)), "/s"))
	if err != nil {
		return 0, fmt.Errorf("%q is not a rate; write bytes per second like \"120MB/s\"", s)
	}
	return float64(n), nil
}

var durationPart = regexp.MustCompile(`^\s*(\d+\.?\d*|\.\d+)\s*([a-zA-Zµ]+)`)

// A capital M is left out on purpose: some mean months by it, and reading that
// as minutes would delete their data.
var durationUnits = map[string]time.Duration{
	"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "ms": time.Millisecond,
	"s": time.Second, "m": time.Minute, "min": time.Minute, "h": time.Hour,
	"d": 24 * time.Hour, "w": 7 * 24 * time.Hour, "y": 365 * 24 * time.Hour,
}

// ParseDuration reads a length of time, such as "8ms", "1h30m" or "90d".
func ParseDuration(s string) (time.Duration, error) {
	rest := strings.TrimSpace(s)
	if rest == "0" {
		return 0, nil
	}
	bad := fmt.Errorf("%q is not a duration; write a number and one of ms, s, m (minutes), h, d, w, y, like \"90d\"", s)
	total := 0.0
	for more := true; more; more = rest != "" {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil {
			return 0, bad
		}
		n, err := strconv.ParseFloat(part[1], 64)
		unit, known := durationUnits[strings.ToLower(part[2])]
		if err != nil || !known || part[2] == "M" {
			return 0, bad
		}
		total += n * float64(unit)
		rest = rest[len(part[0]):]
	}
	if total > 200*float64(durationUnits["y"]) {
		return 0, fmt.Errorf("duration %q is over the limit of 200 years; check its unit", s)
	}
	return time.Duration(math.Round(total)), nil
}
