package series

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vatd-project/vatd/cmd/vatctl/internal/table"
)

// A clock reads a column of times. It keeps both readings of dates like
// 01/02/2026 until a row rules one out.
type clock struct {
	order     string    // "dmy", "mdy", or "" while that is open
	times     []float64 // read as dmy while the order is open
	other     []float64 // read as mdy
	ambiguous string    // the first date with two readings
	numbers   bool
	zone      *time.Location
}

var (
	timeOfDay = regexp.MustCompile(`(?i)(?:T|,?\s+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AP]M)?\s*(?:Z|UTC|GMT)?(?:([+-]\d\d):?(\d\d)?)?(?: UTC)?$`)
	dayMonth  = regexp.MustCompile(`^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)$`)
	layouts   = []string{"2006-1-2", "2006/1/2", "2006.1.2", "2006-1", "20060102", "2 Jan 2006", "2-Jan-2006", "2-Jan-06",
		"Jan 2, 2006", "Jan 2 2006", "2 January 2006", "January 2, 2006", "Mon, 2 Jan 2006", "Jan 2006", "January 2006"}
)

func (c *clock) read(r *table.Reader, i int) error {
	text := r.Words(i)
	dmy, mdy, ok := parseTime(text)
	if len(c.times) == 0 {
		c.numbers = !ok
	}
	if c.numbers {
		n, err := r.Float(i)
		if err == nil {
			c.times = append(c.times, n)
			return nil
		}
	}
	if !ok || c.numbers {
		return r.CellErrorf(i, "is not a time like the others; write 2026-01-31 14:00:00, RFC 3339, or Unix seconds")
	}
	switch {
	case c.order == "" && dmy.IsZero():
		c.order, c.times = "mdy", c.other
	case c.order == "" && mdy.IsZero():
		c.order = "dmy"
	case c.order == "" && c.ambiguous == "" && !dmy.Equal(mdy):
		c.ambiguous = fmt.Sprintf("%q on line %d", text, r.Line())
	}
	at := dmy
	if c.order == "mdy" {
		at = mdy
	}
	if at.IsZero() {
		return r.CellErrorf(i, "is not a date in the order %s, as the others are; write 2026-01-31", c.order)
	}
	c.times, c.zone = append(c.times, float64(at.UnixMilli())/1e3), at.Location()
	if c.order == "" {
		c.other = append(c.other, float64(mdy.UnixMilli())/1e3)
	}
	return nil
}

// assignTimes gives the samples their times. Numbers from 1e8 up are Unix times,
// in the unit that puts them in 1973 or later; smaller ones are an index.
func (c *clock) assignTimes(samples []sample, heading string) error {
	if c.order == "" && c.ambiguous != "" {
		return fmt.Errorf("the date %s could have its day or its month first; pass --dates dmy or --dates mdy", c.ambiguous)
	}
	if c.numbers && serialDays(c.times, heading) {
		for i, days := range c.times {
			c.times[i] = math.Round((days - serial1970) * day)
		}
	}
	unit := 1.0
	if latest := slices.Max(c.times); c.numbers && latest >= 1e8 {
		c.zone, unit = time.UTC, math.Pow(1000, math.Floor(math.Log10(latest/1e8)/3))
	}
	for i, at := range c.times {
		if samples[i].at = at / unit; unit > 1e9 || at < -1e11 {
			return fmt.Errorf("the time %g is out of range; write Unix seconds or dates", at)
		}
	}
	return nil
}

// serial1970 is 1 January 1970 as spreadsheets count days.
const serial1970 = 25569

// serialDays recognises a spreadsheet's day numbers of 1980 to 2099, by a time of day or by their heading.
func serialDays(times []float64, heading string) bool {
	return slices.Min(times) >= 29221 && slices.Max(times) < 73051 && (strings.Contains(strings.ToLower(heading), "date") ||
		slices.ContainsFunc(times, func(t float64) bool { return t != math.Trunc(t) }))
}

// parseTime reads a date, with or without a time of day, as day-first and as
// month-first. A reading that is no date is zero. With no offset it is UTC.
func parseTime(text string) (dmy, mdy time.Time, ok bool) {
	var sinceMidnight time.Duration
	zone := time.UTC
	if m := timeOfDay.FindStringSubmatch(text); m != nil {
		number := func(s string) float64 {
			n, _ := strconv.ParseFloat(strings.Replace(s, ",", ".", 1), 64) // an absent part is 0
			return n
		}
		hour, minute, second := number(m[1]), number(m[2]), number(m[3])
		if hour > 24 || minute > 59 || second >= 61 || m[4] != "" && hour > 12 {
			return dmy, mdy, false
		}
		if m[4] != "" {
			hour = math.Mod(hour, 12)
			if strings.EqualFold(m[4], "pm") {
				hour += 12
			}
		}
		if m[5] != "" {
			zone = time.FixedZone("", int(3600*number(m[5])+60*math.Copysign(number(m[6]), number(m[5]))))
		}
		sinceMidnight, text = time.Duration((3600*hour+60*minute+second)*1e9), text[:len(text)-len(m[0])]
	}
	parse := func(text string, layouts ...string) time.Time {
		for _, layout := range layouts {
			if t, err := time.ParseInLocation(layout, text, zone); err == nil && t.Year() > 1600 {
				return t.Add(sinceMidnight)
			}
		}
		return time.Time{}
	}
	if m := dayMonth.FindStringSubmatch(text); m != nil {
		text = strings.Join(m[1:], " ")
		dmy, mdy = parse(text, "2 1 2006", "2 1 06"), parse(text, "1 2 2006", "1 2 06")
	} else {
		dmy = parse(text, layouts...)
		mdy = dmy
	}
	return dmy, mdy, !dmy.IsZero() || !mdy.IsZero()
}
