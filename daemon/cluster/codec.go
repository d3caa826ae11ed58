package cluster

import (
	"bytes"
	"compress/flate"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
)

// maxUnpackedBytes bounds what one report, plan or class list may expand to.
const maxUnpackedBytes = 256 << 20

// wireReport is a Report in columns, with each name given once. Like numbers
// side by side compress well, and gob reads whole columns at a time.
type wireReport struct {
	Classes                             []string
	Value, Incoming, ReadLoad, Fallback []float64
	StoredBytes                         []int64
	Vats                                []wireVat
	Horizon                             float64
	Idle                                idleClasses // the first release passes over it
	ByAge                               []wireAges  // of the classes that have them
}

type wireAges struct {
	Class    uint32 // index into Classes
	New, Old float64
}

type wireVat struct {
	Name                  string
	Capacity, Undeletable int64
	ReadLimit, WriteLimit float64
	ReadLoad              float64
	Accepts               []bool   // by class
	RowClass              []uint32 // index into Classes
	RowValue              []float64
	RowBytes              []int64
}

func encodeReport(r Report, idle idleClasses) ([]byte, error) {
	w := wireReport{Horizon: r.Horizon, Idle: idle, Vats: make([]wireVat, len(r.Vats))}
	vats := map[string]*wireVat{}
	for i, v := range r.Vats {
		w.Vats[i] = wireVat{
			Name: v.Name, Capacity: v.Capacity, Undeletable: v.Undeletable,
			ReadLimit: v.ReadLimit, WriteLimit: v.WriteLimit, ReadLoad: v.ReadLoad, Accepts: make([]bool, len(r.Classes)),
		}
		vats[v.Name] = &w.Vats[i]
	}
	classIndex := make(map[string]uint32, len(r.Classes))
	for i, c := range r.Classes {
		classIndex[c.Name] = uint32(i)
		w.Classes = append(w.Classes, c.Name)
		w.Value = append(w.Value, c.Value)
		w.Incoming = append(w.Incoming, c.Incoming)
		w.ReadLoad = append(w.ReadLoad, c.ReadLoad)
		w.Fallback = append(w.Fallback, c.FallbackReadRate)
		w.StoredBytes = append(w.StoredBytes, c.StoredBytes)
		if c.ByAge != nil {
			w.ByAge = append(w.ByAge, wireAges{uint32(i), c.ByAge.New, c.ByAge.Old})
		}
		for _, name := range c.Vats {
			if v := vats[name]; v != nil {
				v.Accepts[i] = true
			}
		}
	}
	for i, v := range r.Vats {
		out := &w.Vats[i]
		for _, row := range v.Stored {
			class, known := classIndex[row.Class]
			if !known {
				out.Undeletable += row.Bytes
				continue
			}
			out.RowClass = append(out.RowClass, class)
			out.RowValue = append(out.RowValue, row.Value)
			out.RowBytes = append(out.RowBytes, row.Bytes)
		}
	}
	return pack(func(to io.Writer) error { return gob.NewEncoder(to).Encode(w) })
}

// decodeReport also checks the numbers, so that one faulty node cannot fail the solve for all.
func decodeReport(node string, data []byte) (Report, idleClasses, error) {
	var w wireReport
	if err := gob.NewDecoder(unpack(data)).Decode(&w); err != nil {
		return Report{}, idleClasses{}, fmt.Errorf("decode the report: %w", err)
	}
	if !w.valid() {
		return Report{}, idleClasses{}, errors.New("the report is inconsistent, or holds a number that is negative or not finite")
	}
	r := Report{Node: node, Horizon: w.Horizon, Vats: make([]VatReport, len(w.Vats)), Classes: make([]ClassReport, len(w.Classes))}
	for i, name := range w.Classes {
		r.Classes[i] = ClassReport{
			Name: name, Value: w.Value[i], Incoming: w.Incoming[i],
			ReadLoad: w.ReadLoad[i], StoredBytes: w.StoredBytes[i], FallbackReadRate: w.Fallback[i],
		}
	}
	for _, a := range w.ByAge {
		r.Classes[a.Class].ByAge = &ReadsByAge{a.New, a.Old}
	}
	for i, v := range w.Vats {
		rows := make([]Stored, len(v.RowClass))
		for j, class := range v.RowClass {
			rows[j] = Stored{Class: w.Classes[class], Value: v.RowValue[j], Bytes: v.RowBytes[j]}
		}
		r.Vats[i] = VatReport{
			Name: v.Name, Capacity: v.Capacity, Undeletable: v.Undeletable,
			ReadLimit: v.ReadLimit, WriteLimit: v.WriteLimit, ReadLoad: v.ReadLoad, Stored: rows,
		}
		for class, accepted := range v.Accepts {
			if accepted {
				r.Classes[class].Vats = append(r.Classes[class].Vats, v.Name)
			}
		}
	}
	return r, w.Idle, nil
}

func (w wireReport) valid() bool {
	n := len(w.Classes)
	ok := validColumn(n, w.Value...) && validColumn(n, w.Incoming...) && validColumn(n, w.ReadLoad...) &&
		validColumn(n, w.Fallback...) && validColumn(n, w.StoredBytes...) && validColumn(1, w.Horizon)
	for _, a := range w.ByAge {
		ok = ok && int(a.Class) < n && validColumn(2, a.New, a.Old)
	}
	for _, v := range w.Vats {
		rows := len(v.RowClass)
		ok = ok && v.Name != "" && len(v.Accepts) == n &&
			validColumn(2, v.Capacity, v.Undeletable) && validColumn(3, v.ReadLimit, v.WriteLimit, v.ReadLoad) &&
			validColumn(rows, v.RowValue...) && validColumn(rows, v.RowBytes...)
		for _, class := range v.RowClass {
			ok = ok && int(class) < n
		}
	}
	return ok
}

// validColumn says whether there are n numbers, all finite and none negative.
func validColumn[T int64 | float64](n int, numbers ...T) bool {
	for _, x := range numbers {
		if f := float64(x); f < 0 || math.IsNaN(f) || math.IsInf(f, 0) {
			return false
		}
	}
	return len(numbers) == n
}

func packJSON[T any](v T) ([]byte, error) {
	return pack(func(to io.Writer) error { return json.NewEncoder(to).Encode(v) })
}

func unpackJSON[T any](data []byte) (T, error) {
	var v T
	err := json.NewDecoder(unpack(data)).Decode(&v)
	return v, err
}

func pack(write func(io.Writer) error) ([]byte, error) {
	var packed bytes.Buffer
	w, _ := flate.NewWriter(&packed, flate.BestSpeed) // it fails only for an unknown level
	err := errors.Join(write(w), w.Close())
	return packed.Bytes(), err
}

func unpack(data []byte) io.Reader {
	return io.LimitReader(flate.NewReader(bytes.NewReader(data)), maxUnpackedBytes)
}
