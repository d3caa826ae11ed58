package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"unicode"

	"github.com/vatd-project/vatd/cmd/internal/cli"
	"github.com/vatd-project/vatd/cmd/vatctl/internal/table"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/policy/capacity"
)

const sizeMaxSpread = 20_000_000 // objects, which --spread holds in memory

// sizeTable takes in the object table. Only under --spread does it keep the rows
// in memory; for --assign their names wait in a temporary file.
type sizeTable struct {
	run        *sizeRun
	workload   *capacity.Workload
	rows       int64
	bytes      float64
	saturating string // why ExaPlan must refuse the table, if it must

	spool   *os.File // for each row: its group, the length of its name, and the name
	spooled *bufio.Writer
	objects []capacity.Object
	groups  []int32
	layouts []capacity.Layout // of the tiers, after spread
}

func (s *sizeRun) newTable() (*sizeTable, error) {
	workload, err := capacity.NewWorkload(s.devices)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", s.devicesPath, err)
	}
	t := &sizeTable{run: s, workload: workload}
	if s.assignPath == "" {
		return t, nil
	}
	dir := filepath.Dir(s.assignPath)
	if out, err := os.Stat(s.assignPath); err == nil {
		for _, path := range []string{s.objectsPath, s.devicesPath} {
			if in, err := os.Stat(path); err == nil && os.SameFile(in, out) {
				return nil, fmt.Errorf("--assign would overwrite the input %s; name another file", path)
			}
		}
		if out.IsDir() {
			return nil, fmt.Errorf("--assign %s is a directory; name a file", s.assignPath)
		} else if !out.Mode().IsRegular() {
			dir = os.TempDir()
		}
	} else if s.assignPath == "-" {
		return nil, errors.New("standard output carries the plan; give --assign a file")
	}
	if t.spool, err = os.CreateTemp(dir, ".vatctl-size-*"); err != nil {
		return nil, fmt.Errorf("--assign %s: cannot write in %s: %w", s.assignPath, dir, errors.Unwrap(err))
	}
	t.spooled = bufio.NewWriterSize(t.spool, 1<<16)
	return t, os.Remove(t.spool.Name())
}

func (t *sizeTable) close() {
	if t.spool != nil {
		_ = t.spool.Close() // it is already unlinked
	}
}

// add takes in one object and returns its group.
func (t *sizeTable) add(name []byte, o capacity.Object) (int, error) {
	group, err := t.workload.Add(o)
	if err != nil {
		return 0, err
	}
	t.rows++
	t.bytes += o.Size
	if t.workload.Saturating(group) && t.saturating == "" {
		t.saturating = fmt.Sprintf("object %.80q would saturate one device of any type; split it (as into extents), or list a faster device", name)
	}
	if t.spool != nil { // a write error stays in the buffer, for Flush to report
		head := binary.AppendUvarint(binary.AppendUvarint(t.spooled.AvailableBuffer(), uint64(group)), uint64(len(name)))
		_, _ = t.spooled.Write(append(head, name...))
	}
	if t.run.spread {
		if t.rows > sizeMaxSpread {
			return 0, fmt.Errorf("--spread takes at most %d objects; use larger objects, or leave it out", sizeMaxSpread)
		}
		t.objects, t.groups = append(t.objects, o), append(t.groups, int32(group))
	}
	return group, nil
}

func (t *sizeTable) read(ctx context.Context, path string, stderr io.Writer) error {
	r, err := table.Open(path)
	if err != nil {
		return cli.BadInput(err)
	}
	defer r.Close()
	at, err := r.Header(
		table.Column{Name: "name", Aliases: []string{"object"}},
		table.Column{Name: "size", Aliases: []string{"size_bytes"}},
		table.Column{Name: "rate", Aliases: []string{"request_rate"}},
		table.Column{Name: "request_size", Aliases: []string{"request_size_bytes"}},
		table.Column{Name: "request_variance", Optional: true},
	)
	if err != nil {
		return cli.BadInput(err)
	}
	progress := cli.NewProgress(stderr, "reading "+r.Name())
	defer progress.Done()
	for r.Next() {
		o, err := sizeObject(r, at)
		if err != nil {
			return cli.BadInput(err)
		}
		name := r.Bytes(at[0])
		if t.rows > 1 && math.Abs(o.Size-t.bytes) < 1e-3*t.bytes && (bytes.EqualFold(name, []byte("total")) || bytes.EqualFold(name, []byte("sum"))) {
			return cli.BadInput(r.Errorf("this row adds up those above it and would count them twice; remove it"))
		}
		if _, err := t.add(name, o); err != nil {
			return cli.BadInput(r.Errorf("%w", err))
		}
		if t.rows%(1<<16) == 0 {
			progress.Set(r.Fraction())
			if ctx.Err() != nil {
				return ctx.Err()
			}
		}
	}
	if r.Err() == nil && t.rows == 0 {
		return cli.BadInputf("%s: there is no object under the header; add a row for each", r.Name())
	}
	return cli.BadInput(r.Err())
}

func sizeObject(r *table.Reader, at []int) (o capacity.Object, err error) {
	if len(r.Bytes(at[0])) == 0 {
		return o, r.CellErrorf(at[0], "")
	}
	if o.Size, err = sizeBytes(r, at[1]); err != nil {
		return o, err
	}
	if o.Rate, err = r.Float(at[2]); err != nil {
		return o, err
	}
	if o.Rate > 0 || len(r.Bytes(at[3])) > 0 { // an idle object has no requests to measure
		if o.RequestSize, err = sizeBytes(r, at[3]); err != nil {
			return o, err
		}
	}
	if len(r.Bytes(at[4])) > 0 {
		o.RequestVariance, err = r.Float(at[4])
	}
	return o, err
}

// sizeBytes reads a number of bytes, which may have a unit.
func sizeBytes(r *table.Reader, i int) (float64, error) {
	if cell := r.Bytes(i); len(cell) > 0 && cell[len(cell)-1] > '9' && unicode.IsDigit(rune(cell[0])) {
		n, err := config.ParseSize(string(cell))
		if err != nil {
			return 0, r.Errorf("%w", err)
		}
		return float64(n), nil
	}
	return r.Float(i)
}

// spread lays each tier's objects out over its devices.
func (t *sizeTable) spread(plan *capacity.Plan) {
	t.layouts = nil
	var objects []capacity.Object
	for k, tier := range plan.Tiers {
		objects = slices.Grow(objects[:0], int(tier.Objects))
		for i, group := range t.groups {
			if plan.TierOf(int(group)) == k {
				objects = append(objects, t.objects[i])
			}
		}
		t.layouts = append(t.layouts, capacity.Spread(objects, t.run.devices[k], tier.Count))
	}
}

// writeAssignment replaces a regular file only once the new one is complete.
func (t *sizeTable) writeAssignment(ctx context.Context, plan *capacity.Plan) error {
	path := t.run.assignPath
	temporary, flags := fmt.Sprintf("%s.%d.tmp", path, os.Getpid()), os.O_WRONLY|os.O_CREATE|os.O_EXCL
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() { // a link, pipe or terminal
		temporary, flags = path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC
	}
	out, err := os.OpenFile(temporary, flags, 0o666)
	if err != nil {
		return err
	}
	err = errors.Join(t.copyAssignment(ctx, out, plan), out.Close())
	if temporary == path {
		return err
	}
	if err == nil {
		err = os.Rename(temporary, path)
	}
	if err != nil {
		_ = os.Remove(temporary)
	}
	return err
}

func (t *sizeTable) copyAssignment(ctx context.Context, out io.Writer, plan *capacity.Plan) error {
	if err := t.spooled.Flush(); err != nil {
		return err
	}
	in := bufio.NewReaderSize(io.NewSectionReader(t.spool, 0, math.MaxInt64), 1<<16)
	w := bufio.NewWriterSize(out, 1<<16)
	var devices [][]byte
	for _, d := range t.run.devices {
		devices = append(devices, table.AppendText([]byte{','}, []byte(d.Name)))
	}
	row, name, placed := []byte("name,device"), []byte(nil), make([]int, len(devices))
	if t.layouts != nil {
		row = append(row, ",unit"...)
	}
	for i := int64(0); ; i++ {
		row = append(row, '\n')
		if _, err := w.Write(row); err != nil || i == t.rows {
			return w.Flush() // which repeats a write's error
		}
		if i%(1<<16) == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		group, groupErr := binary.ReadUvarint(in)
		length, lengthErr := binary.ReadUvarint(in)
		name = slices.Grow(name[:0], int(length))[:length]
		if _, err := io.ReadFull(in, name); err != nil || groupErr != nil || lengthErr != nil {
			return errors.Join(groupErr, lengthErr, err)
		}
		k := plan.TierOf(int(group))
		row = append(table.AppendText(row[:0], name), devices[k]...)
		if t.layouts != nil {
			row = strconv.AppendInt(append(row, ','), int64(t.layouts[k].Unit[placed[k]])+1, 10)
			placed[k]++
		}
	}
}
