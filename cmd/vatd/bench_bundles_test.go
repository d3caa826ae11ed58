package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/vat"
)

const benchBundleCount = 100_000

// benchBundleTree makes a vat of directories, each with an empty file and a newer one of a block. Their ages are in no order.
func benchBundleTree(b *testing.B, root string) {
	rig.Must(b, os.Mkdir(root, 0o755))
	_, err := vat.Mark(root, "tree")
	rig.Must(b, err)
	data, now := make([]byte, benchBlock), time.Now()
	for i, rank := range rand.New(rand.NewPCG(1, 2)).Perm(benchBundleCount) {
		dir, date := fmt.Sprintf("%s/events/cam%02d/%06d", root, i/1000, i), now.Add(-benchDay-time.Duration(rank)*time.Minute)
		rig.Must(b, errors.Join(os.MkdirAll(dir, 0o755), benchCreate(dir+"/meta.json", nil, date.Add(-time.Second)), benchCreate(dir+"/clip.mp4", data, date)))
	}
	benchSync(b, root)
}

// benchBundles times the same small jobs on two equal trees, of which one has its directories as bundles.
func benchBundles(b *testing.B, parent string) {
	var frees, epochs []float64
	for i, key := range []string{"", `bundles = ["events/*/*"]`} {
		root := filepath.Join(parent, fmt.Sprint("bundles-", i))
		benchBundleTree(b, root)
		config := func(path string) string {
			return fmt.Sprintf("confirm_above = \"100%%\"\n[[vat]]\nname = \"tree\"\npath = %q\ncapacity = %d\nheadroom = %d\n"+
				"[[class]]\nname = \"events\"\ncurve = { points = [[\"0s\", 80], [\"100d\", 2]] }\n%s\n", path, (2*benchBundleCount+16)*benchBlock, 16*benchBlock, key)
		}
		n, room := rig.New(b, "bench", config("$DIR/empty")), int64(0)
		n.Configure(config(root))
		benchSettle(b, n.Start())
		frees = append(frees, benchInTurn(51, func() time.Duration {
			room += 2 * 100 * benchBlock // a directory takes as much as its files
			return benchTime(func() {
				if r, err := n.Client.Reclaim(b.Context(), api.ReclaimRequest{Free: room}); err != nil || r.Bytes != 100*benchBlock {
					b.Fatalf("freed %d bytes: %v", r.Bytes, err)
				}
			})
		})...)
		epochs = append(epochs, benchInTurn(51, func() time.Duration {
			return benchTime(func() {
				_, err := n.Client.RunEpoch(b.Context())
				rig.Must(b, err)
			})
		})...)
		n.Stop() // two such trees need more inotify watches than most machines allow
	}
	b.ReportMetric(0, "ns/op") // it would be the time of the set-up too
	for job, s := range map[string][]float64{"free": frees, "epoch": epochs} {
		b.ReportMetric(1000*s[0], job+"-plain-ms")
		b.ReportMetric(1000*s[1], job+"-bundles-ms")
		b.ReportMetric(s[1]/s[0], job+"-bundles/plain")
	}
}
