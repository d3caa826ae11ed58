package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// BenchmarkDurable stores small objects through put, and as a careful program does by itself.
// docs/performance.md has the method and the figures.
func BenchmarkDurable(b *testing.B) {
	const size, perRound, deep = 64 << 10, 800, "cam/2030/01/01"
	dir := benchDisk(b)
	for _, writers := range []int{16, 1} {
		b.Run(fmt.Sprint(writers, "-writers"), func(b *testing.B) {
			n := rig.New(b, "bench", "[[vat]]\nname = \"tree\"\npath = \"$DIR/tree\"\n[[class]]\nname = \"video\"\ncurve = { shape = \"constant\", initial = 50 }\n").Start()
			beside, data := fmt.Sprintf("%s/beside-%d/video/%s", dir, writers, deep), make([]byte, size)
			rig.Must(b, os.MkdirAll(beside, 0o755))
			benchSettle(b, n)
			var names atomic.Int64
			round := func(store func(name string) error) func() time.Duration {
				return func() time.Duration {
					defer benchSettle(b, n)
					var all sync.WaitGroup
					return benchTime(func() {
						for range writers {
							all.Go(func() {
								for range perRound / writers {
									if err := store(fmt.Sprint(names.Add(1))); err != nil {
										b.Error(err)
									}
								}
							})
						}
						all.Wait()
					})
				}
			}
			s := benchInTurn(7,
				round(func(name string) error { return benchStoreDurably(beside, name, data) }),
				round(func(name string) error {
					_, err := n.Client.Put(b.Context(), api.PutRequest{Class: "video", Name: deep + "/" + name, Size: size}, bytes.NewReader(data))
					return err
				}))
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(perRound/s[0], "files/s")
			b.ReportMetric(perRound/s[1], "puts/s")
			b.ReportMetric(s[0]/s[1], "rate-put/own")
		})
	}
}

// benchStoreDurably writes a file, syncs it, renames it and syncs its directory.
func benchStoreDurably(dir, name string, data []byte) error {
	file, err := os.Create(dir + "/." + name)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close(), os.Rename(file.Name(), dir+"/"+name)); err != nil {
		return err
	}
	parent, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
