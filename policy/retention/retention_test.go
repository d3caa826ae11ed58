package retention

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func ages(least time.Duration) *rapid.Generator[time.Duration] {
	return rapid.Map(rapid.Int64Range(int64(least), int64(1000*time.Hour)), func(n int64) time.Duration { return time.Duration(n) })
}

func drawCurve(t *rapid.T) Curve {
	initial := rapid.Float64Range(0, MaxValue).Draw(t, "initial")
	var c Curve
	var err error
	switch rapid.IntRange(0, 3).Draw(t, "shape") {
	case 0:
		c, err = Constant(initial)
	case 1:
		c, err = Exponential(initial, ages(1).Draw(t, "half-life"))
	case 2:
		c, err = Arctan(initial, ages(0).Draw(t, "plateau"), ages(1).Draw(t, "decline"))
	default:
		first := ages(0).Draw(t, "first")
		c, err = Points([]Point{{first, initial}, {first + ages(1).Draw(t, "second"), initial * rapid.Float64Range(0, 1).Draw(t, "fall")}})
	}
	if err != nil || math.Abs(c.Value(0)-initial) > 1e-9 {
		t.Fatalf("the curve starts at %g, want %g (%v)", c.Value(0), initial, err)
	}
	return c
}

func TestCurvesNeverRiseAndAgeAtInvertsThem(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, age := drawCurve(t), ages(0).Draw(t, "age")
		v := c.Value(age)
		if later := c.Value(age + ages(0).Draw(t, "more")); later > v+1e-12 || later < 0 {
			t.Fatalf("the value goes from %g to %g", v, later)
		}
		if at := c.ageAt(v + 1e-9); at > age || c.Value(at) > v+1e-9 {
			t.Fatalf("value %g is reached at %v, not %v", v, age, at)
		}
	})
}

func TestSpreadKeepsBytesAndValue(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		class := Class{Curve: drawCurve(t), MinAge: ages(0).Draw(t, "min_age")}
		youngest := ages(0).Draw(t, "youngest")
		oldest, total := youngest+ages(0).Draw(t, "width"), 0.0
		protected := class.Spread(youngest, oldest, 1000, func(value, bytes float64) {
			if total += bytes; value > class.Curve.Value(youngest)+levelStep || value < class.Curve.Value(oldest)-levelStep {
				t.Fatalf("value %g is outside the span's", value)
			}
		})
		if total += protected; math.Abs(total-1000) > 1e-6 {
			t.Fatalf("%g of 1000 bytes are accounted for", total)
		}
	})
}

func TestQueueIsASortOfAllFiles(t *testing.T) {
	now := time.Unix(1e9, 0)
	rapid.Check(t, func(t *rapid.T) {
		queue := NewQueue[string](now)
		var want []Victim[string]
		for c := range rapid.IntRange(0, 5).Draw(t, "classes") {
			class := &Class{Name: fmt.Sprint(c), Curve: drawCurve(t), MinAge: ages(0).Draw(t, "min_age") / 4}
			class.MaxAge = class.MinAge + ages(0).Draw(t, "max_age")
			files := rapid.SliceOf(ages(0)).Draw(t, "ages")
			slices.Sort(files)
			for _, age := range files {
				if age >= class.MinAge {
					want = append(want, Victim[string]{class.Name, age, class.Curve.Value(age), class.MaxAge > 0 && age >= class.MaxAge})
				}
			}
			queue.Add(class, func() (_ string, written time.Time, ok bool) {
				if ok = len(files) > 0; ok {
					written, files = now.Add(-files[len(files)-1]), files[:len(files)-1]
				}
				return class.Name, written, ok
			})
		}
		rank := map[bool]int{true: 0, false: 1}
		slices.SortFunc(want, func(a, b Victim[string]) int {
			return cmp.Or(rank[a.Expired]-rank[b.Expired], cmp.Compare(a.Value, b.Value))
		})
		for _, w := range want {
			if got, ok := queue.Peek(); !ok || got.Expired != w.Expired || math.Abs(got.Value-w.Value) > 1e-9 {
				t.Fatalf("next is %+v, want %+v", got, w)
			}
			queue.Pop()
		}
		if extra, ok := queue.Peek(); ok {
			t.Fatalf("%+v is left over", extra)
		}
	})
}
