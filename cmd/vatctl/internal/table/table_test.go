package table

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// read returns the name and size of every row, or the first error.
func read(text string) string {
	r, err := From("f.csv", strings.NewReader(text))
	if err != nil {
		return err.Error()
	}
	at, err := r.Header(Column{Name: "name"}, Column{Name: "file_size", Aliases: []string{"bytes"}}, Column{Name: "note", Optional: true})
	if err != nil {
		return err.Error()
	}
	var rows []string
	for r.Next() {
		size, err := r.Float(at[1])
		if err != nil {
			return err.Error()
		}
		rows = append(rows, fmt.Sprint(r.Text(at[0]), r.Text(at[2]), "=", size))
	}
	if r.Err() != nil {
		return r.Err().Error()
	}
	return strings.Join(rows, " ")
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	for _, text := range []string{
		"name,file_size\na,1.5\nb,2000",
		"name,file_size\r\na,1.5\r\nb,2e3\r\n\x1a",
		"name,file_size\ra,1.5\rb,2000\r",
		"File Size\tNAME\n1.5\ta\n2 000\tb\n",
		"name;bytes\na;1,5\nb;2.000\n",
		"name,bytes,\n\"a\" , \"1.5\",\n b\u00a0,\"2,000\",\n",
		"sep=|\r\nname|bytes\r\na|1.5\r\nb|2000\r\n",
		"\"Sizes\" of May, 2026\n,,\n# name,bytes\nname,bytes\n\na,1.5\n# it's \"odd\n , \nb,2000\n",
		"# name,bytes\na,1.5\nb,2000\n",
	} {
		if got := read(text); got != "a=1.5 b=2000" {
			t.Errorf("%q: %s", text, got)
		}
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                                  "f.csv: the file is empty",
		"a\x00\x00\x01":                     "binary data",
		"a,1\n":                             "line 1: no header; start",
		"title\nname,size\na,1\n":           "line 2: no header for file_size",
		"name,bytes,Bytes\n":                "two columns are named file_size",
		"name,bytes\na,x\nb,1\n":            `line 2: bytes "x" is not a number`,
		"name,bytes\n\"a\r\nb\",1\nc,NaN\n": `line 4: bytes "NaN" is not`,
		"name,bytes\na,1e999\n":             "not a number in range",
		"bytes,name\n1,a\n#VALUE!,b\n":      `line 3: bytes "#VALUE!" is not`,
		"name,bytes\na\n":                   "line 2: bytes is empty",
		"name,bytes\na,1,5\n":               "line 2: 3 cells under a header of 2",
		"name,bytes\na,\"1,500\"\n":         "could mean 1500 or 1.500",
		"name;bytes\na;1.500\n":             "could mean 1.500 or 1500",
		"name,bytes\na,1\n\"b,2\n":          "line 3: a quote is never closed",
		"name,bytes\na,1\n\"b\"c,2\n":       "line 3: text follows a closing quote",
		"name,bytes\n" + long(3*bufferSize): "line 2: the row is over the limit",
	} {
		if got := read(text); !strings.Contains(got, want) {
			t.Errorf("%.40q: got %q, want %q", text, got, want)
		}
	}
}

func long(n int) string { return strings.Repeat("x", n) }

func TestNoHeader(t *testing.T) {
	for text, heading := range map[string]int{"128166385295514663,hm\n": 0, "A trace\nticks;host\n128166385295514663;hm\n": 2} {
		r, _ := From("f", strings.NewReader(text))
		if _, err := r.Header(Column{Name: "time"}); !errors.Is(err, ErrNoHeader) || !r.Next() {
			t.Fatalf("%q: %v, %v", text, err, r.Err())
		}
		if n, err := r.Int(0); n != 128166385295514663 || r.Len() != 2 || len(r.Heading()) != heading || r.Next() {
			t.Errorf("%q: %d, %v, heading %q", text, n, err, r.Heading())
		}
	}
}

func TestReadsWhatEncodingCSVWrites(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var text bytes.Buffer
		w := csv.NewWriter(&text)
		w.Comma = rapid.SampledFrom([]rune(",;\t")).Draw(t, "separator")
		name := rapid.StringMatching(`[a"][a,;"\n\t é]{0,6}[b"]`).Draw(t, "name")
		x := rapid.Float64Range(-1e18, 1e18).Draw(t, "x")
		number := strconv.FormatFloat(x, 'f', rapid.IntRange(4, 20).Draw(t, "digits"), 64)
		x, _ = strconv.ParseFloat(number, 64)
		rows := rapid.SampledFrom([]int{1, 2, 3, 4, 5, 6, 7, 12000}).Draw(t, "rows") // the last spans buffers
		_ = w.WriteAll(append([][]string{{"name", "x"}}, slices.Repeat([][]string{{name, number}}, rows)...))
		r, _ := From("f", &text)
		if _, err := r.Header(Column{Name: "name"}, Column{Name: "x"}); err != nil {
			t.Fatal(err)
		}
		for ; r.Next(); rows-- {
			if got, err := r.Float(1); got != x || r.Text(0) != name {
				t.Fatalf("got %q, %v, %v", r.Text(0), got, err)
			}
		}
		if rows != 0 || r.Err() != nil {
			t.Fatalf("%d rows left, %v", rows, r.Err())
		}
	})
}

func TestRowsDoNotAllocate(t *testing.T) {
	r, _ := From("f", strings.NewReader(strings.Repeat("\"a\"\"b\";1,5;1e-3;12\n", 2000)))
	if n := testing.AllocsPerRun(1000, func() {
		r.Next()
		x, _ := r.Float(1)
		y, _ := r.Float(2)
		if n, _ := r.Int(3); x != 1.5 || y != 1e-3 || n != 12 {
			t.Fatal(x, y, n)
		}
	}); n > 0 {
		t.Errorf("%v allocations a row", n)
	}
}

func FuzzReader(f *testing.F) {
	for _, seed := range []string{"name,x\na,1.5\n", "sep=;\r\n#x\r\"a\"\"\";1.234,5\r", "t\n\n1\t-2e3\t\"\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		r, err := From("f", strings.NewReader(text))
		if err != nil {
			return
		}
		_, _ = r.Header(Column{Name: "x"})
		for line := 0; r.Next(); line = r.Line() {
			if r.Line() <= line || len(r.Bytes(r.Len()-1)) == 0 {
				t.Fatalf("line %d after %d, %d cells", r.Line(), line, r.Len())
			}
			for i := range r.Len() {
				x, err := r.Float(i)
				want, plainErr := strconv.ParseFloat(r.Text(i), 64)
				if math.IsNaN(x) || math.IsInf(x, 0) || err == nil && plainErr == nil && r.pointIsDecimal() && x != want {
					t.Fatalf("%q read as %v", r.Text(i), x)
				}
			}
		}
	})
}

func TestAppendText(t *testing.T) {
	for text, want := range map[string]string{
		"a b": "a b", "=1+1": "'=1+1", " @x": "' @x", `-"a",b`: `"'-""a"",b"`, "#1": `"#1"`, "a;=b": `"a;=b"`, "": "",
	} {
		if got := string(AppendText(nil, []byte(text))); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
