package tracefile

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/policy/device"
	"github.com/vatd-project/vatd/policy/trace"
)

func parseText(text string, options Options) (format string, requests []trace.Request, err error) {
	format, err = parse("t", strings.NewReader(text), options, func(r trace.Request) error {
		requests = append(requests, r)
		return nil
	})
	return format, requests, err
}

// Each holds a read of 4096 bytes at 1024, and 1.5 s later a write of 512 at 0.
var samples = []struct{ format, source, text string }{
	{"msr", "hm_0", "128166385295514663,hm,0,Read,1024,4096,2833\n128166385310514663,hm,0,Write,0,512,10\n"},
	{"spc", "3", "3, 2, 4096, r, 0.25, more\n3, 0, 512, W, 1.75, more\n"},
	{"spc", "3", "3,2,4096,R,1,7,7\n3,0,512,W,2.5,7,7\n"},
	{"fio", "/a b", "fio version 3 iolog\n1 /a b add\n100 /a b read 1024 4096\n200 /a b sync 0 0\n1500100 /a b write 0 512\n"},
	{"fio", "f", "fio version 2 iolog\nf open\nf read 1024 4096\nf wait 1500000 0\nf write 0 512\nf close\n"},
	{"fio", "f", "fio\u00a0version 3 iolog of Monday\n100 f read 1024 4096\n1500100 f write 0 512\n"},
	{"csv", "all", "time,op,offset,size\n1.456095145133076E+09,R,1024,4096\n1456095146.633076,W,0,512\n"},
	{"blkparse", "8,0", `Input file sda.blktrace.0 added
  8,0    3        1     0.000000000   697  Q   R 2 + 8 [a b]
  8,0    3        2     0.000001000   697  D   R 2 + 8 [a b]
  8,0    3        3     0.000002000   697  Q FWS [jbd2]
  8,0    3        4     0.000003000   697  Q  DS 64 + 8 [fstrim]
  8,0    3        5     0.000004000   697  U   N [a] 1
  8,0    1        1     1.500000000   697  Q  WS 0 + 1 [a]
CPU1 (8,0):
 Reads Queued:           1,        4KiB
`},
	{"blkparse", "8,0", "8,0 0 1 0.5 1 D RA 2 + 8 [a]\n8,0 0 2 0.6 0 C RA 2 + 8 [0]\n8,0 0 3 2.0 1 D W 0 + 1 [a]\n"},
	{"blkparse", "8,0", "8,0 0 1 0.5 0 C R 2 + 8 [0]\n8,0 0 2 2.0 0 C W 0 + 1 [0]\n"},
	{"disksim", "3", "A title\n# time dev block count flags\n0.25 3 2 8 1\n\n1500.25 3 0 1 0\n"},
	{"disksim", "3", "1000\t3\t2\t8\t0x1b\n1500001000\t3\t0\t1\t1a\n"},
	{"csv", "all", "time\tlba\tsize\tversion\top\n0\t2\t4096\t1\t28\n1\t0\t0\t1\t35\n1.5\t0\t512\t1\t2a\n"},
	{"csv", "all", "time,op,size,lbn\n0,0x88,4096,2\n1.5,0X0A,512,0\n"},
	{"csv", "all", "time,command,size,lbn\n0,READ_10,4096,2\n1,Synchronize Cache,0,0\n1.5,Write(16),512,0\n"},
	{"csv", "0", "Timestamp,Response,IOType,LUN,Offset,Size\n1456095145.133076000,0.1,R,0,1024,4096\n1456095146.633076000,,W,0,0,512\n"},
	{"csv", "x", "My trace\n\nTime (ms);Op;Path;LBA;Bytes\n0,5;get;x;2;4096\n3;flush;x;0;0\n1500,5;PUT;x;0;512\n"},
	{"csv", "7", "device_id,opcode,offset,length,timestamp\n7,R,1024,4096,1577808000000626\n7,W,0,512,1577808001500626\n"},
	{"csv", "all", "time,rw,offset,size\n2024-03-31T00:59:59Z,R,1024,4096\n2024-03-31\u00a003:00:00.5+02:00,W,0,512\n"},
}

func TestFormats(t *testing.T) {
	for _, s := range samples {
		for _, lineEnd := range []string{"\n", "\r\n", "\r"} {
			format, got, err := parseText(strings.ReplaceAll(s.text, "\n", lineEnd), Options{})
			for i := range slices.Backward(got) {
				got[i].At, got[i].Response, got[i].Timed = got[i].At-got[0].At, 0, false
			}
			want := []trace.Request{{Source: s.source, Offset: 1024, Size: 4096, Read: true}, {At: 1500 * time.Millisecond, Source: s.source, Size: 512}}
			if err != nil || format != s.format || !slices.Equal(got, want) {
				t.Errorf("%q: %s %+v, %v", s.text, format, got, err)
			}
		}
	}
}

func TestErrorsNameTheLine(t *testing.T) {
	for text, want := range map[string]string{
		"":                                    "the file is empty",
		"when,size\n1,2\n":                    "--column time=NAME",
		"a,b,c,d,e\n1,2,3,R,5\n":              "no header",
		"0,1,512,R,n/a\n":                     "line 1: column 5",
		"time,size\n1,2\n2,-1\n":              "line 3: a size of -1",
		"time,size,op\n1,2,0\n":               `line 2: op "0" is neither`,
		"time,size\n01/02/2024 10:00,2\n":     "line 2: time \"01/02/2024 10:00\" is not a time",
		"time,size\n1.28166E+17,2\n":          "rounded by a spreadsheet",
		"time,size\n0,2\n99999999999,2\n":     "line 3: the time is over 100 years",
		"0,1,512,R,0\n0,9e15,512,R,1\n":       "line 2: the offset is out of range",
		"time,size,op\n1,2,40\n":              "in hexadecimal",
		"0.5 0 0 8 1\n0.7 0 0 8\n":            "line 2: expected a time",
		"0.5 0 0 8 1\n0.7 0 0 8 R\n":          `line 2: flags "R"`,
		"when op size at disk\n1 1 512 0 0\n": "no header",
		"8, 0 0 1 0.5 1 Q R 2 + 8 [a]\n8,0 0 2 0.6 1 Q R 2 + 8 [a]\n": `line 1: action "1"`,
		"fio version 4 iolog\n":               "line 1: iolog version 4",
		"fio version 3 iolog\n5 f read 0\n":   "line 2: expected a file",
		"8,0 0 1 0.5 1 Q R 2 + x [a]\n":       `line 1: count "x"`,
		"\x07\x74\x61\x65\x00\x00\x00\x00abc": "blkparse",
	} {
		if _, _, err := parseText(text, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestDiskSimTimeUnit(t *testing.T) {
	for _, c := range []struct {
		second     string
		unit, want time.Duration
		notice     bool
	}{
		{"20", 0, 20 * time.Millisecond, false},
		{"20000.5", 0, 20000500 * time.Microsecond, false},
		{"20000", 0, 20 * time.Microsecond, true},
		{"20000", time.Millisecond, 20 * time.Second, false},
	} {
		notice := false
		_, got, err := parseText("0 0 0 8 1\n"+c.second+" 0 0 8 1\n", Options{TimeUnit: c.unit, Notice: func(string) { notice = true }})
		if err != nil || got[1].At != c.want || notice != c.notice {
			t.Errorf("%+v: got %+v, notice %v, %v", c, got, notice, err)
		}
	}
}

func TestReadsWhatFioWrites(t *testing.T) {
	if _, err := exec.LookPath("fio"); err != nil {
		t.Skip("needs fio")
	}
	dir := t.TempDir()
	fio := exec.Command("fio", "--name=x", "--filename=f", "--size=200k", "--rw=randread", "--bs=4k", "--rate_iops=200", "--write_iolog=log")
	fio.Dir = dir
	start := time.Now()
	if out, err := fio.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	took := time.Since(start)
	var fitter trace.Fitter
	if _, err := Read(t.Context(), filepath.Join(dir, "log"), Options{}, fitter.Add); err != nil {
		t.Fatal(err)
	}
	fit, err := fitter.Fit(device.Model{Bandwidth: 1e8})
	if err != nil || fit.Reads != 50 || fit.Streams[0].RequestSize != 4096 || fit.Duration() < 50*time.Millisecond || fit.Duration() > took {
		t.Errorf("%+v, %v; fio ran for %v", fit, err, took)
	}
}

// fuzzFormat checks that whatever is taken from a file can be fitted.
func fuzzFormat(f *testing.F, format string) {
	for _, s := range samples {
		if s.format == format {
			f.Add(s.text)
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, requests, err := parseText(text, Options{})
		if err != nil && !strings.HasPrefix(err.Error(), "t: ") {
			t.Errorf("the error does not name the file: %v", err)
		}
		var fitter trace.Fitter
		for _, r := range requests {
			if r.Size < 0 || r.Offset < 0 || r.Offset+r.Size < 0 || r.Source == "" {
				t.Fatalf("%+v", r)
			}
			if fitter.Add(r) != nil {
				return
			}
		}
		fit, _ := fitter.Fit(device.Model{Seek: 1e-3, Bandwidth: 1e9})
		for _, s := range fit.Streams {
			if !(s.Rate > 0 && s.On >= 0 && s.Off >= 0 && s.Burst >= 1) {
				t.Errorf("%+v", s)
			}
		}
	})
}

func FuzzMSR(f *testing.F)      { fuzzFormat(f, "msr") }
func FuzzSPC(f *testing.F)      { fuzzFormat(f, "spc") }
func FuzzDiskSim(f *testing.F)  { fuzzFormat(f, "disksim") }
func FuzzFio(f *testing.F)      { fuzzFormat(f, "fio") }
func FuzzBlkparse(f *testing.F) { fuzzFormat(f, "blkparse") }
func FuzzCSV(f *testing.F)      { fuzzFormat(f, "csv") }
