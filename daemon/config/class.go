package config

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vatd-project/vatd/policy/retention"
)

type classSection struct {
	Name             string        `toml:"name"`
	Match            []string      `toml:"match"`
	Requires         []string      `toml:"requires"`
	Vats             []string      `toml:"vats"`
	Tiers            []tierSection `toml:"tiers"`
	Curve            *curveSection `toml:"curve"`
	MinAge           scalar        `toml:"min_age"`
	MaxAge           scalar        `toml:"max_age"`
	ReadRate         scalar        `toml:"read_rate"`
	RequireAdmission bool          `toml:"require_admission"`
	Priority         scalar        `toml:"priority"`
	SLO              scalar        `toml:"slo"`
	Users            []string      `toml:"users"`
	Groups           []string      `toml:"groups"`
	Mode             scalar        `toml:"mode"`
	Exclude          []string      `toml:"exclude"`
	Bundles          []string      `toml:"bundles"`
	Sidecars         []string      `toml:"sidecars"`
	AgeFrom          scalar        `toml:"age_from"`
	NameTime         scalar        `toml:"name_time"`
	TimeZone         scalar        `toml:"time_zone"`
	KeepDirs         scalar        `toml:"keep_dirs"`
	MinSize          scalar        `toml:"min_size"`
	MaxSize          scalar        `toml:"max_size"`
	Sources          []string      `toml:"sources"`
	SourceMaxSize    scalar        `toml:"source_max_size"`
	WarnReach        scalar        `toml:"warn_reach"`
}

type curveSection struct {
	Shape    scalar     `toml:"shape"`
	Points   [][]scalar `toml:"points"`
	Initial  scalar     `toml:"initial"`
	Plateau  scalar     `toml:"plateau"`
	Decline  scalar     `toml:"decline"`
	HalfLife scalar     `toml:"half_life"`
}

func (d *document) addClass(c *Config, key string, s classSection) {
	class := Class{
		Class: retention.Class{
			Name:   d.checkName(key+".name", s.Name),
			MinAge: d.duration(key+".min_age", s.MinAge, 0, 0),
			MaxAge: d.duration(key+".max_age", s.MaxAge, 0, time.Millisecond),
		},
		Match: s.Match, Requires: s.Requires, Vats: s.Vats,
		ReadRate:         d.number(key+".read_rate", s.ReadRate, 0, 0, 1e6),
		RequireAdmission: s.RequireAdmission,
		Priority:         d.number(key+".priority", s.Priority, 1, 0, 1e6),
		SLO:              d.duration(key+".slo", s.SLO, 0, time.Microsecond),
		Users:            s.Users, Groups: s.Groups,
		Mode: read(d, key+".mode", s.Mode, 0o640, parseMode),
	}
	var curve string
	if s.Curve == nil {
		d.fail(key, `class %q has no curve; add one, like curve = { shape = "exponential", initial = 50, half_life = "7d" }`, s.Name)
	} else {
		class.Curve, curve = d.curve(key+".curve", *s.Curve)
	}
	if class.MaxAge > 0 && class.MaxAge < class.MinAge {
		d.fail(key+".max_age", "max_age is shorter than min_age; raise the one or lower the other")
	}
	d.addPatterns(c, key, &class, s)
	d.readTree(key, &class, s)
	d.readDating(key, &class, s)
	d.readTiers(key+".tiers", &class, s.Tiers)
	if c.Class(class.Name) != nil {
		d.fail(key+".name", "two classes are named %q; rename one", class.Name)
	}
	// In a cluster the vat may be another node's.
	for _, name := range s.Vats {
		if c.Cluster == nil && c.Vat(name) == nil {
			d.fail(key+".vats", "there is no vat %q; correct the name or add the vat", name)
		}
	}
	sorted := func(words []string) []string { return slices.Sorted(slices.Values(words)) }
	sum := sha256.Sum256(fmt.Appendf(nil, "%s %d %d %q %q %q %t %g %d %q %q %o%s", curve, class.MinAge, class.MaxAge,
		sorted(s.Match), sorted(s.Requires), sorted(s.Vats), s.RequireAdmission, class.Priority, class.SLO,
		sorted(s.Users), sorted(s.Groups), class.Mode, class.LabelTerms()+class.tierTerms()))
	class.Fingerprint = fmt.Sprintf("%x", sum[:8])
	c.classIndex[class.Name] = len(c.Classes)
	c.Classes = append(c.Classes, class)
}

var shapeKeys = map[string][]string{
	"points":      {"points"},
	"arctan":      {"initial", "plateau", "decline"},
	"exponential": {"initial", "half_life"},
	"constant":    {"initial"},
}

// curve builds a curve, and describes it in a form that does not depend on spelling.
func (d *document) curve(key string, s curveSection) (retention.Curve, string) {
	before := len(d.problems)
	shape := d.choice(key+".shape", s.Shape, "points", "points", "arctan", "exponential", "constant")
	var given []string
	for name, set := range map[string]bool{"points": s.Points != nil, "initial": s.Initial.set,
		"plateau": s.Plateau.set, "decline": s.Decline.set, "half_life": s.HalfLife.set} {
		if set {
			given = append(given, name)
		}
	}
	slices.Sort(given)
	if want := shapeKeys[shape]; len(d.problems) == before && !slices.Equal(given, slices.Sorted(slices.Values(want))) {
		d.fail(key, "a curve of shape %q takes exactly %s; change its keys, or its shape (points, arctan, exponential, constant)",
			shape, strings.Join(want, ", "))
	}
	initial := d.number(key+".initial", s.Initial, 0, 0, retention.MaxValue)
	plateau := d.duration(key+".plateau", s.Plateau, 0, 0)
	decline := d.duration(key+".decline", s.Decline, 0, 0)
	halfLife := d.duration(key+".half_life", s.HalfLife, 0, 0)
	var points []retention.Point
	for i, pair := range s.Points {
		if len(pair) != 2 {
			d.fail(key+".points", `point %d is not an age and a value; write it like ["7d", 20]`, i+1)
			continue
		}
		points = append(points, retention.Point{
			Age:   d.duration(key+".points", pair[0], 0, 0),
			Value: d.number(key+".points", pair[1], 0, 0, retention.MaxValue),
		})
	}
	if len(d.problems) > before {
		return retention.Curve{}, ""
	}
	var curve retention.Curve
	var err error
	switch shape {
	case "arctan":
		curve, err = retention.Arctan(initial, plateau, decline)
	case "exponential":
		curve, err = retention.Exponential(initial, halfLife)
	case "constant":
		curve, err = retention.Constant(initial)
	default:
		curve, err = retention.Points(points)
	}
	if err != nil {
		d.fail(key+".points", "curve: %v", err)
	}
	return curve, fmt.Sprint(shape, initial, plateau, decline, halfLife, points)
}

func parseMode(text string) (fs.FileMode, error) {
	n, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 32)
	if err != nil || n > 0o777 {
		return 0, fmt.Errorf("%q is not a file mode; write it like \"0640\"", text)
	}
	return fs.FileMode(n), nil
}
