package series

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/textfile"
)

// maxJSON is the limit on a JSON file in bytes. It leaves room for maxSteps points.
const maxJSON = 256 << 20

// jsonStart matches the start of a JSON document, and no title or header of a CSV file.
// It looks past comments and code fences, so that the error about them speaks of JSON.
var jsonStart = regexp.MustCompile(`^\s*((//|#|\x60{3})[^\r\n]*[\r\n]\s*)*(\{\s*["'}/]|\[\s*[\[\]{])`)

// promPart is the answer of Prometheus's HTTP API, or any object within it:
// promtool and jq leave only the inner ones.
type promPart struct {
	Error  string            `json:"error"`
	Data   json.RawMessage   `json:"data"`
	Result json.RawMessage   `json:"result"`
	Metric map[string]string `json:"metric"`
	Values []promPoint       `json:"values"`
	Value  json.RawMessage   `json:"value"` // in the answer to an instant query
}

// promPoint is Unix seconds and a value, as in [1767225600, "2.5"].
type promPoint sample

func (p *promPoint) UnmarshalJSON(text []byte) error {
	inner, isList := bytes.CutPrefix(bytes.TrimSuffix(text, []byte("]")), []byte("["))
	when, what, _ := strings.Cut(string(inner), ",")
	when, what = strings.Trim(when, "\" \t\n"), strings.Trim(what, "\" \t\n")
	at, badTime := strconv.ParseFloat(when, 64)
	value, badValue := strconv.ParseFloat(what, 64)
	if what == "null" {
		value, badValue = math.NaN(), nil
	}
	switch {
	case !isList || badTime != nil || badValue != nil:
		return fmt.Errorf(`%.60q is not a time and a value; write a point like [1767225600, "2.5"]`, text)
	case !(at >= 0 && at <= LastSecond):
		return fmt.Errorf("the time %.40s is out of range; write Unix seconds", when)
	case value < 0 || value > maxValue:
		return fmt.Errorf("the value %.40s at %.40s is not a load, which is from 0 to %g; filter such points out in the query", what, when, maxValue)
	}
	*p = promPoint{at, value}
	return nil
}

// readPrometheus reads the result of a range query. Of several series it takes
// the one that selector names.
func readPrometheus(name string, text []byte, selector string) (*Series, error) {
	document, err := textfile.ParseJSON[json.RawMessage](name, text)
	if err != nil {
		return nil, err
	}
	s, err := promSeries(document, selector)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return s, nil
}

func promSeries(document json.RawMessage, selector string) (*Series, error) {
	all, err := unwrap(document)
	if _, wrongShape := errors.AsType[*json.UnmarshalTypeError](err); wrongShape {
		return nil, errNotRange
	} else if err != nil {
		return nil, err
	}
	chosen, err := choose(all, selector)
	if err != nil {
		return nil, err
	}
	samples := make([]sample, len(chosen.Values))
	for i, p := range chosen.Values {
		samples[i] = sample(p)
	}
	if !hasValue(samples) {
		return nil, errors.New("the series has no values; check the query and its range of time")
	}
	s, err := grid(samples, time.UTC)
	if err == nil {
		s.Name = chosen.String()
	}
	return s, err
}

var errNotRange = errors.New("this JSON is not the result of a Prometheus range query; " +
	"save the answer of /api/v1/query_range or of promtool query range -o json, or give a CSV file")

// pointList matches the start of a bare list of points.
var pointList = regexp.MustCompile(`^\[\s*\[`)

// unwrap finds the series in an answer or in a part of one.
func unwrap(document json.RawMessage) (all []promPart, err error) {
	for depth := 0; depth < 3; depth++ { // the answer, its data, and its result
		var part promPart
		switch {
		case pointList.Match(document):
			err = json.Unmarshal(document, &part.Values)
		case document[0] == '[':
			err = json.Unmarshal(document, &all)
			return all, err
		default:
			err = json.Unmarshal(document, &part)
		}
		switch {
		case err != nil:
			return nil, err
		case part.Error != "":
			return nil, fmt.Errorf("the query failed with %.200q; correct it, and save its answer again", part.Error)
		case part.Data != nil:
			document = part.Data
		case part.Result != nil:
			document = part.Result
		default:
			return []promPart{part}, nil
		}
	}
	return nil, errNotRange
}

// choose returns the only series that selector fits: by its name, a label's value, or label=value.
func choose(all []promPart, selector string) (promPart, error) {
	if len(all) == 0 {
		return promPart{}, errors.New("the query found no series; check it and its range of time")
	}
	if all[0].Value != nil || all[0].Metric == nil && all[0].Values == nil {
		return promPart{}, errNotRange
	}
	fitting := slices.DeleteFunc(slices.Clone(all), func(p promPart) bool { return selector != "" && !p.fits(selector) })
	switch len(fitting) {
	case 0:
		return promPart{}, fmt.Errorf("no series has %q; give --column a label of one, such as those of %.200q", selector, all[0])
	case 1:
		return fitting[0], nil
	}
	return promPart{}, fmt.Errorf("there are %d series, such as %.200q and %.200q; pick one with --column LABEL=VALUE, or add them up in the query with sum()",
		len(fitting), fitting[0], fitting[1])
}

// fits takes several terms, separated by commas.
func (p promPart) fits(selector string) bool {
	for term := range strings.SplitSeq(selector, ",") {
		label, value, labelled := strings.Cut(strings.TrimSpace(term), "=")
		if labelled && p.Metric[label] != strings.Trim(value, `"`) || !labelled && !slices.Contains(slices.Collect(maps.Values(p.Metric)), label) {
			return false
		}
	}
	return true
}

// String names the series, as in reads{device=sda,job=node}.
func (p promPart) String() string {
	const nameLabel = "__name__"
	var labels []string
	for _, label := range slices.Sorted(maps.Keys(p.Metric)) {
		if label != nameLabel {
			labels = append(labels, label+"="+p.Metric[label])
		}
	}
	if len(labels) == 0 {
		return cmp.Or(p.Metric[nameLabel], "value")
	}
	return p.Metric[nameLabel] + "{" + strings.Join(labels, ",") + "}"
}
