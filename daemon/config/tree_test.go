package config

import (
	"strings"
	"testing"
	"time"
)

// withKeys is a file whose first class, video, ends with those keys from line 7 on.
func withKeys(keys string) string {
	return `[[vat]]
name = "v"
path = "/v"
[[class]]
name = "video"
curve = { shape = "constant", initial = 5 }
` + keys + `
[[class]]
name = "rest"
match = ["**", "!saved/**", "marks/.keep"]
curve = { shape = "constant", initial = 5 }
`
}

func TestExclusions(t *testing.T) {
	c := mustParse(t, withKeys(`match = ["cam*/**", "!cam*/best"]
exclude = ["**/init.mp4", "**/*.m3u8"]`))
	for path, want := range map[string]string{
		"video/a.m4s": "video", "cam1/a.m4s": "video", "cam1/bestial": "video", "other/init.mp4": "rest", "marks/.keep": "rest", "d/quota.user": "rest", ".zfs": "rest",
		"video/init.mp4": "", "video/a/b.m3u8": "", "cam1/init.mp4": "", "cam1/best": "", "cam1/best/a/b": "", "saved/clip": "",
		".keep": "", "video/a/.keep": "", "cam1/.keep": "", "lost+found/#12": "", "video/.snapshot/a": "", ".zfs/snapshot/a": "", "aquota.user": "",
	} {
		if got := c.ClassOf(path); got != want {
			t.Errorf("%s is of class %q, want %q", path, got, want)
		}
		if got := c.Reclassed(path, "rest"); (got == "") != (want == "") {
			t.Errorf("%s, reclassified, is of class %q", path, got)
		}
	}
	if got := c.Reclassed("other/init.mp4", "video"); got != "" {
		t.Errorf("a file that its new class excludes is of class %q", got)
	}
}

func TestBundlesSourcesAndSidecars(t *testing.T) {
	c := mustParse(t, withKeys(`bundles = ["video/*/events/*", "**/*.block"]
sources = ["video/*"]
sidecars = [".jpg", ".json", ".info.json"]
min_size = "1KiB"
max_size = 4096
source_max_size = "2KiB"
warn_reach = "7d"`)).Class("video")
	if c.KeepDirs != 1 || c.MinSize != 1024 || c.MaxSize != 4096 || c.SourceMaxSize != 2048 || c.WarnReach != 7*24*time.Hour {
		t.Errorf("the class is %+v", c)
	}
	for path, want := range map[string][2]string{
		"video/a/events/1/x/y": {"video/a/events/1", "video/a"}, "video/a/events/1": {"", "video/a"}, "video/a": {}, "x/a.block/b.block/c": {"x/a.block", ""},
	} {
		bundle, _ := c.BundleOf(path)
		source, _ := c.SourceOf(path)
		if got := [2]string{bundle, source}; got != want {
			t.Errorf("the bundle and source of %s are %q, want %q", path, got, want)
		}
	}
	for pair, want := range map[[2]string]bool{
		{"d/clip.jpg", "d/clip.mp4"}: true, {"d/clip.mp4.jpg", "d/clip.mp4"}: true, {"d/clip.info.json", "d/clip.mp4"}: true, {"d/clip.jpg", "d/clip"}: true,
		{"d/clip.jpg", "e/clip.mp4"}: false, {"d/clip.jpg", "d/clip.json"}: false, {"d/clip.jpg", "d/clip.2.mp4"}: false, {"d/.jpg", "d/.mp4"}: false,
	} {
		if got := c.IsSidecarOf(pair[0], pair[1]); got != want {
			t.Errorf("%s goes with %s: %v", pair[0], pair[1], got)
		}
	}
}

func TestTreeKeysAreChecked(t *testing.T) {
	for keys, want := range map[string]string{
		`exclude = ["/srv/x"]`:       "relative to the vat",
		`exclude = ["!x"]`:           "cannot be negated",
		`match = ["!"]`:              "will not do",
		`bundles = ["video/**"]`:     "whole tree",
		`sources = ["video/*/"]`:     "no slash",
		`sidecars = ["*.jpg"]`:       "ending of a name",
		`keep_dirs = 1.5`:            "whole number",
		`max_size = 0`:               "would keep nothing",
		"max_size = 1\nmin_size = 2": "less than min_size",
		`source_max_size = "1GiB"`:   "add sources",
		`warn_reach = "7"`:           "not a duration",
		`age_from = "birth"`:         "write, arrival, name",
		`age_from = "name"`:          "add name_time",
		`name_time = "%F"`:           "add age_from",
		`time_zone = "UTC"`:          "add age_from",
		`time_zone = "Berlin"`:       "not a time zone",
		`name_time = ""`:             "no year",
		`name_time = "%H%M%S"`:       "no year",
		`name_time = "%Y%M%d"`:       "%M is minutes",
		`name_time = "%F-%M"`:        "skips a field",
		`name_time = "%Y%Q"`:         `"%Q" is unknown`,
		`name_time = "%Y%"`:          `"%" is unknown`,
	} {
		_, err := Parse("f.toml", []byte(withKeys(keys)))
		if err == nil || !strings.HasPrefix(err.Error(), "f.toml:7: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gives %v, want line 7 and %q", keys, err, want)
		}
	}
}

func TestOnlyKeysThatAreSetChangeTheTerms(t *testing.T) {
	plain := mustParse(t, withKeys(`match = ["a/**", "!a/b"]`)).Class("video")
	if plain.LimitTerms() != "" || plain.Fingerprint != "6bdd4e4e77ac0a38" { // as the first release had it
		t.Errorf("with no new key the terms are %q and the fingerprint is %s", plain.LimitTerms(), plain.Fingerprint)
	}
	seen := map[string]bool{"": true}
	for _, keys := range []string{`exclude = ["a"]`, `bundles = ["a"]`, `sources = ["a"]`, `sidecars = [".a"]`, `age_from = "arrival"`, `max_size = 1`, `min_size = 1`,
		"age_from = 'name'\nname_time = '%F'", "age_from = 'name'\nname_time = '%Y'", "age_from = 'name'\nname_time = '%Y'\ntime_zone = 'Asia/Tokyo'"} {
		terms := mustParse(t, withKeys(keys)).Class("video").LimitTerms()
		if seen[terms] {
			t.Errorf("%s changes nothing", keys)
		}
		seen[terms] = true
	}
}

func nameTime(t testing.TB, pattern, zone string) *NameTime {
	t.Helper()
	c, err := Parse("f.toml", []byte(withKeys("age_from = 'name'\nname_time = '"+pattern+"'\ntime_zone = '"+zone+"'")))
	if err != nil {
		t.Fatal(err)
	}
	return c.Class("video").NameTime
}

func TestDatesInNames(t *testing.T) {
	for _, c := range []struct{ pattern, path, want string }{
		{"%Y%m%d-%H%M%S", "cam1/a_20240131-120005.mp4", "2024-01-31T11:00:05Z"},
		{"%Y%m%d-%H%M%S", "\xff\n20240731-120005123.mp4", "2024-07-31T10:00:05Z"},
		{"%Y%m%d-%H%M%S", "20240331-023000", "2024-03-31T01:30:00Z"}, // skipped
		{"%Y%m%d-%H%M%S", "20241027-023000", "2024-10-27T01:30:00Z"}, // shown twice
		{"%F/%H/*/%M.%S", "r/2024-01-31/12/front door/07.09.mp4", "2024-01-31T11:07:09Z"},
		{"year=%Y/month=%-m/day=%-d", "t/year=2024/month=2/day=29/p", "2024-02-28T23:00:00Z"},
		{"%F", "2024-01-01_2024-01-31", "2024-01-30T23:00:00Z"},
		{"%d%b%y", "05MAR24", "2024-03-04T23:00:00Z"},
		{"%Y.%j", "2024.366", "2024-12-30T23:00:00Z"},
		{"%FT%T%z", "2024-01-31T12:00:00-03:30.log", "2024-01-31T15:30:00Z"},
		{"%s", "seg-1700000000123.ts", "2023-11-14T22:13:20Z"},
		{"100%%F%Y", "100%F2024", "2023-12-31T23:00:00Z"},
		{"%Y%m%d", "id920240131", ""},
		{"%Y%m%d", "202401319", ""},
		{"%F", "2023-02-29", ""},
		{"%Y.%j", "2023.366", ""},
		{"%Y.%j", "2023.000", ""},
		{"%F", "notes.txt", ""},
	} {
		got := ""
		if date, found := nameTime(t, c.pattern, "Europe/Berlin").Find(c.path); found {
			got = date.UTC().Format(time.RFC3339)
		}
		if got != c.want {
			t.Errorf("%q in %q is %q, want %q", c.pattern, c.path, got, c.want)
		}
	}
}

func TestANameNeverMakesAFileOlderThanItIs(t *testing.T) {
	for _, zone := range []string{"Europe/Berlin", "America/New_York", "Australia/Lord_Howe"} {
		n, late := nameTime(t, "%F_%T", zone), 0
		for at := time.Date(2024, 1, 1, 0, 0, 0, 0, n.Zone); at.Year() == 2024; at = at.Add(30 * time.Minute) {
			got, _ := n.Find(at.Format("2006-01-02_15:04:05"))
			if got.Before(at) || got.Sub(at) > time.Hour {
				t.Fatalf("%v is read as %v", at, got)
			} else if got.After(at) {
				late++
			}
		}
		if late < 1 || late > 2 {
			t.Errorf("in %s, %d half hours are read late, want only those that come twice", zone, late)
		}
	}
}

func FuzzNameTime(f *testing.F) {
	f.Add("%F/%H/*/%M.%S%z", "2024-01-31/12/x/07.09+01")
	f.Add("%y%j%b", "69001ſep")
	f.Fuzz(func(t *testing.T, pattern, path string) {
		n, err := parseNameTime(pattern)
		if err != nil {
			return
		}
		n.Zone = time.UTC
		if date, found := n.Find(path); found && !time.Unix(0, date.UnixNano()).Equal(date) {
			t.Errorf("%v does not fit the index", date)
		}
	})
}
