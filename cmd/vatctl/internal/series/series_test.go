package series

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRead(t *testing.T) {
	const hourly = "[1 2 3] then 2026-01-13T14:00:00Z"
	const (
		points = `[[1768302000,"1"],[1768305600,"2"],[1768309200,"3"]]`
		sda    = `{"metric":{"__name__":"reads","device":"sda","job":"node"},"values":` + points + `}`
		sdb    = `{"metric":{"__name__":"reads","device":"sdb","job":"node"},"values":[[1768302000,"7"],[1768302060,"NaN"],[1768302180,"8"]]}`
	)
	for name, c := range map[string]struct {
		csv  string
		opts Options
		want string // the values and the next time, or a part of the error
	}{
		"plain":             {csv: "time,value|2026-01-13 11:00:00,1|2026-01-13 12:00:00,2|2026-01-13 13:00:00,3", want: hourly},
		"newest first":      {csv: "2026-01-13T13:00Z,3|2026-01-13T12:00Z,2|2026-01-13T11:00Z,1", want: hourly},
		"swapped":           {csv: "reads;Date|1;13.01.2026 11:00|2;13.01.2026 12:00|3;13.01.2026 13:00", want: hourly},
		"american":          {csv: "1/13/26 11:00 AM,1|1/13/26 12:00 PM,2|1/13/26\u00a01:00\u202fPM,3", want: hourly},
		"milliseconds":      {csv: "1768302000000,1|1768305600000,2|1768309200000,3", want: hourly},
		"day numbers":       {csv: "46035.458333,1|46035.5,2|46035.541667,3", want: hourly},
		"jitter":            {csv: "1768302003,1|1768305590,2|1768309200,3", want: hourly},
		"column":            {"at,a,b|1768302000,9,1|1768305600,9,2|1768309200,9,3", Options{Column: "b"}, hourly},
		"offsets":           {csv: "2026-03-29T01:00:00+01:00,1|2026-03-29T03:00:00+02:00,2", want: "[1 2] then 2026-03-29T04:00:00+02:00"},
		"gaps":              {csv: "1,5|2,NA|3,|4,6|7,8", want: "[5 NaN NaN 6 NaN NaN 8] then 8"},
		"repeated time":     {csv: "1,5|2,6|2,8|3,1", want: "[5 7 1] then 4"},
		"months":            {csv: "2025-11,1|2025-12,2|2026-02,3", want: "[1 2 NaN 3] then 2026-03-01T00:00:00Z"},
		"months' ends":      {csv: "2025-12-31,1|2026-01-31,2|2026-02-28,3", want: "[1 2 3] then 2026-03-31T00:00:00Z"},
		"order learnt":      {csv: "01/11/2026,1|01/12/2026,2|01/13/2026,3", want: "[1 2 3] then 2026-01-14T00:00:00Z"},
		"order given":       {"01/02/2026,1|02/02/2026,2", Options{Dates: "dmy"}, "[1 2] then 2026-02-03T00:00:00Z"},
		"order unknown":     {csv: "01/02/2026,1|02/02/2026,2", want: "pass --dates"},
		"order mixed":       {csv: "13/02/2026,1|02/14/2026,2", want: "in the order dmy"},
		"many columns":      {csv: "time,a,b|1,2,3|2,3,4", want: "--column"},
		"two series":        {csv: "1,1|1,2|2,1|2,2", want: "one row for each time"},
		"stray time":        {csv: "1970-01-01,1|2026-01-01,1|2026-01-02,1|2026-01-03,1", want: "stray times"},
		"negative":          {csv: "1,1|2,-1", want: "is negative"},
		"no such day":       {csv: "2026-02-28,1|2026-02-30,1", want: "is not a time"},
		"one row":           {csv: "2026-02-28,1", want: "at least two times"},
		"no values":         {csv: "time,value", want: "no values"},
		"title in brackets": {csv: "[reads]|1768302000,1|1768305600,2|1768309200,3", want: hourly},

		"prometheus answer": {csv: `{"status":"success","warnings":["w"],"data":{"resultType":"matrix","result":|[` + sda + `]}}`, want: hourly},
		"promtool":          {csv: "[" + sda + "]", want: hourly},
		"one result":        {csv: sda, want: hourly},
		"bare points":       {csv: points, want: hourly},
		"label":             {"[" + sdb + "," + sda + "]", Options{Column: `job=node,device="sda"`}, hourly},
		"label's value":     {"[" + sda + "," + sdb + "]", Options{Column: "sdb"}, "[7 NaN NaN 8] then 2026-01-13T11:04:00Z"},
		"several series":    {csv: "[" + sda + "," + sdb + "]", want: `2 series, such as "reads{device=sda,job=node}"`},
		"no such label":     {"[" + sda + "]", Options{Column: "device=sdc"}, "no series has"},
		"no series":         {csv: `{"data":{"result":[]}}`, want: "found no series"},
		"failed query":      {csv: `{"status":"error","error":"parse error"}`, want: `failed with "parse error"`},
		"instant query":     {csv: `{"data":{"result":[{"metric":{},"value":[1,"1"]}]}}`, want: "query_range"},
		"scalar":            {csv: `{"data":{"result":[1,"1"]}}`, want: "query_range"},
		"other JSON":        {csv: `[{"time":1,"reads":2}]`, want: "query_range"},
		"infinite":          {csv: `[[1,"1"],[2,"+Inf"]]`, want: "+Inf at 2 is not a load"},
		"comment":           {csv: "// reads|" + sda, want: "s.csv:1: invalid character '/'"},
		"cut off":           {csv: `[[1,"1"],|[2,`, want: "s.csv:2: the document stops short"},
	} {
		path := filepath.Join(t.TempDir(), "s.csv")
		if err := os.WriteFile(path, []byte(strings.ReplaceAll(c.csv, "|", "\n")), 0o600); err != nil {
			t.Fatal(err)
		}
		s, err := Read(t.Context(), path, c.opts)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(s.Values, " then ", s.Time(len(s.Values)))
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}
