package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"go/build"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/client"
)

const (
	demoMaxFiles = 20_000
	demoBlock    = 4096
)

// demoSource is the files to stream, and a capacity that suits their size.
type demoSource struct {
	dir      string
	files    []string
	capacity int64
}

func findDemoSource(dir string) (*demoSource, error) {
	if dir == "" {
		root := build.Default.GOROOT
		if out, err := exec.Command("go", "env", "GOROOT").Output(); err == nil {
			root = strings.TrimSpace(string(out))
		}
		dir = filepath.Join(root, "src")
		if _, err := os.Stat(dir); root == "" || err != nil {
			return nil, errors.New("there is no Go installation to take files from; name a folder, as in 'vatd demo /usr/share'")
		}
	}
	sizes := map[string]int64{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil && path == "." {
			return fmt.Errorf("read %s: %w", dir, errors.Unwrap(err))
		} else if len(sizes) == demoMaxFiles {
			return fs.SkipAll
		} else if entry.Type().IsRegular() {
			if info, _ := entry.Info(); info != nil && info.Size() > 0 {
				sizes[filepath.Join(dir, path)] = info.Size()
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	s := &demoSource{dir: dir}
	if sorted := slices.Sorted(maps.Values(sizes)); len(sorted) > 0 {
		s.capacity = min(max(512*sorted[len(sorted)/2], 8<<20), 256<<20) >> 20 << 20
	}
	for path, size := range sizes {
		if size <= s.capacity/128 {
			s.files = append(s.files, path)
		}
	}
	if len(s.files) == 0 {
		return nil, fmt.Errorf("%s has no files from 1 byte to 2 MiB; name another folder", dir)
	}
	return s, nil
}

// demoStream is a writer as any program would be: it asks where, and writes there.
type demoStream struct {
	source *demoSource
	client *client.Client
	total  int64
	length time.Duration

	written        atomic.Int64
	files, refused int64
	sources        map[string]string // by object name
}

func (s *demoStream) run(ctx context.Context) error {
	classes := []string{"precious", "ordinary", "scratch"}
	s.sources = map[string]string{}
	began := time.Now()
	// On a slow machine it runs on, but not for ever.
	for n, offered := 0, int64(0); offered < s.total && time.Since(began) < 3*s.length; n++ {
		path := s.source.files[rand.IntN(len(s.source.files))]
		data, err := os.ReadFile(path)
		if err != nil {
			if s.source.files = slices.DeleteFunc(s.source.files, func(p string) bool { return p == path }); len(s.source.files) == 0 {
				return err
			}
			continue
		}
		allocated := (int64(len(data)) + demoBlock - 1) / demoBlock * demoBlock
		offered += allocated
		time.Sleep(time.Until(began.Add(time.Duration(float64(s.length) * float64(offered) / float64(s.total)))))
		at, err := s.client.Place(ctx, api.PlaceRequest{Class: classes[n%len(classes)], Size: int64(len(data))})
		if errors.Is(err, &api.Error{Code: api.CodeRefused}) {
			s.refused++
			continue
		} else if err != nil {
			return err
		}
		name := fmt.Sprintf("%06d-%.50s", n, filepath.Base(path))
		if err := os.WriteFile(filepath.Join(at.Dir, name), data, 0o644); err != nil {
			return err
		}
		s.sources[name] = path
		s.files++
		s.written.Add(allocated)
	}
	return nil
}

// verify reads every survivor back, and returns how many there are.
func (s *demoStream) verify(ctx context.Context) (kept int, err error) {
	for page, err := range s.client.List(ctx, api.ListRequest{}) {
		if err != nil {
			return kept, err
		}
		for _, o := range page.Objects {
			object, err := s.client.Get(ctx, api.GetRequest{Class: o.Class, Name: string(o.Name)})
			if err != nil {
				return kept, err
			}
			got, getErr := io.ReadAll(object)
			want, readErr := os.ReadFile(s.sources[string(o.Name)])
			if err := errors.Join(getErr, readErr, object.Close()); err != nil {
				return kept, err
			} else if !bytes.Equal(got, want) {
				return kept, fmt.Errorf("%s differs from %s", o.Path, s.sources[string(o.Name)])
			}
			kept++
		}
	}
	return kept, nil
}
