package config

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata" // a container may have no zone files
)

// AgeFrom says what the age of a class's files counts from.
type AgeFrom string

// The values of age_from.
const (
	AgeFromWrite   AgeFrom = "write"
	AgeFromArrival AgeFrom = "arrival"
	AgeFromName    AgeFrom = "name"
)

// A NameTime finds dates in paths.
type NameTime struct {
	Pattern string // as strftime takes it
	Zone    *time.Location

	search *regexp.Regexp
	verbs  []byte // of the search's groups, in order
}

// dateFields has what each verb matches. Years stay within what 64 bits of nanoseconds can hold.
var dateFields = map[string]string{
	"Y": `19[89]\d|2[01]\d\d`, "y": `\d\d`, "j": `[0-3]\d\d`,
	"m": `0[1-9]|1[0-2]`, "-m": `1[0-2]|0?[1-9]`, "b": `(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)`,
	"d": `0[1-9]|[12]\d|3[01]`, "-d": `[12]\d|3[01]|0?[1-9]`,
	"H": `[01]\d|2[0-3]`, "-H": `2[0-3]|[01]?\d`, "M": `[0-5]\d`, "S": `[0-5]\d|60`,
	"s": `[1-3]\d{9}`, "z": `Z|[+-][01]\d(?::?[0-5]\d)?`,
}

var patternToken = regexp.MustCompile(`(?s)%-?.?|.`)

func parseNameTime(pattern string) (*NameTime, error) {
	n := &NameTime{Pattern: pattern}
	tokens := patternToken.FindAllString(strings.NewReplacer("%%", "%%", "%F", "%Y-%m-%d", "%T", "%H:%M:%S").Replace(pattern), -1)
	var body strings.Builder
	for _, token := range tokens {
		verb, isVerb := strings.CutPrefix(token, "%")
		switch {
		case token == "*":
			body.WriteString(`[^/]*?`)
		case !isVerb || verb == "%":
			body.WriteString(regexp.QuoteMeta(verb))
		case dateFields[verb] == "":
			return nil, fmt.Errorf("%q is unknown; use %%Y %%y %%m %%b %%d %%j %%H %%M %%S %%s %%z %%F %%T, or %%-m %%-d %%-H for numbers with no leading zero", token)
		default:
			body.WriteString("(" + dateFields[verb] + ")")
			n.verbs = append(n.verbs, verb[len(verb)-1])
		}
	}
	if err := checkVerbs(string(n.verbs)); err != nil {
		return nil, fmt.Errorf(`%q %w; write it like "%%Y%%m%%d-%%H%%M%%S"`, pattern, err)
	}
	// A date is never cut out of a longer number, but seconds may have a fraction.
	before, after := `^.*`, ""
	if strings.HasPrefix(body.String(), "(") {
		before = `^(?:.*\D)?`
	}
	if last := tokens[len(tokens)-1]; last == "%S" || last == "%s" {
		after = `(?:\d{3}){0,3}(?:\D|$)`
	} else if len(last) > 1 && last[0] == '%' {
		after = `(?:\D|$)`
	}
	var err error
	n.search, err = regexp.Compile("(?s)" + before + body.String() + after)
	return n, err
}

// checkVerbs requires a year, and no gap between it and the finest field.
func checkVerbs(verbs string) error {
	has := func(oneOf string) bool { return strings.ContainsAny(verbs, oneOf) }
	switch {
	case has("s"):
		return nil
	case !has("Yy"):
		return errors.New("has no year")
	case has("d") && !has("mb"):
		return errors.New("has a day but no month (%m; %M is minutes)")
	case has("H") && !has("dj"), has("M") && !has("H"), has("S") && !has("M"):
		return errors.New("skips a field between the year and the time of day")
	}
	return nil
}

// Find returns the date in a path, or the last of several. A time that the
// clocks showed twice, or skipped, is taken as the later of its two readings.
func (n *NameTime) Find(path string) (_ time.Time, found bool) {
	groups := n.search.FindStringSubmatch(path)
	if groups == nil {
		return time.Time{}, false
	}
	var year, yearDay, hour, minute, second int
	month, day, zone := 1, 1, n.Zone
	for i, text := range groups[1:] {
		number, _ := strconv.ParseInt(text, 10, 64) // the search has checked those that are numbers
		switch value := int(number); n.verbs[i] {
		case 's':
			return time.Unix(number, 0), true
		case 'Y':
			year = value
		case 'y':
			year = 1969 + (value+31)%100 // as POSIX has it: 69 is 1969, and 68 is 2068
		case 'm':
			month = value
		case 'b':
			month = 1 + strings.Index("jan feb mar apr may jun jul aug sep oct nov dec", strings.ToLower(text))/len("jan ")
		case 'd':
			day = value
		case 'j':
			month, day, yearDay = 1, value, value
		case 'H':
			hour = value
		case 'M':
			minute = value
		case 'S':
			second = min(value, 59) // a leap second
		case 'z':
			zone = zoneAt(text)
		}
	}
	shown := time.Date(year, time.Month(month), day, hour, minute, second, 0, time.UTC)
	if shown.Year() != year || shown.Day() != day && shown.YearDay() != yearDay {
		return time.Time{}, false // such as 30 February
	}
	return latestShowing(shown, zone), true
}

// zoneAt reads Z, +01, +0130 or +01:30.
func zoneAt(text string) *time.Location {
	if text == "Z" {
		return time.UTC
	}
	hhmm, _ := strconv.Atoi((strings.ReplaceAll(text, ":", "") + "00")[:len("+hhmm")]) // the search has checked it
	return time.FixedZone(text, hhmm/100*3600+hhmm%100*60)
}

// latestShowing returns the last instant at which a zone's clocks showed what UTC's show at shown.
func latestShowing(shown time.Time, zone *time.Location) time.Time {
	offsetAt := func(t time.Time) time.Duration {
		_, seconds := t.In(zone).Zone()
		return time.Duration(seconds) * time.Second
	}
	const around = 24 * time.Hour // more than any offset, and less than the time between two changes
	before, after := offsetAt(shown.Add(-around)), offsetAt(shown.Add(around))
	if offsetAt(shown.Add(-after)) == after {
		return shown.Add(-after)
	}
	return shown.Add(-before)
}

func parseZone(name string) (*time.Location, error) {
	zone, err := time.LoadLocation(strings.TrimSpace(name))
	if err != nil || strings.TrimSpace(name) == "" {
		return nil, fmt.Errorf(`%q is not a time zone; write it like "Europe/Berlin" or "UTC"`, name)
	}
	return zone, nil
}

// readDating reads the keys that say what a class's files are aged from.
func (d *document) readDating(key string, class *Class, s classSection) {
	before := len(d.problems)
	class.AgeFrom = AgeFrom(d.choice(key+".age_from", s.AgeFrom, string(AgeFromWrite), string(AgeFromWrite), string(AgeFromArrival), string(AgeFromName)))
	class.NameTime = read(d, key+".name_time", s.NameTime, nil, parseNameTime)
	zone := read(d, key+".time_zone", s.TimeZone, time.Local, parseZone)
	switch byName := class.AgeFrom == AgeFromName; {
	case len(d.problems) > before:
	case byName && class.NameTime == nil:
		d.fail(key+".age_from", `age_from = "name" needs the form of the date; add name_time = "%%Y%%m%%d-%%H%%M%%S" or the like`)
	case byName:
		class.NameTime.Zone = zone
	case s.NameTime.set:
		d.fail(key+".name_time", `name_time would have no effect; add age_from = "name", or remove it`)
	case s.TimeZone.set:
		d.fail(key+".time_zone", `time_zone is that of name_time; add age_from = "name" and name_time, or remove it`)
	}
}
