package main

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/api"
)

// adoptingConfig is a vat named v, with the class that the manual gives under a heading.
func adoptingConfig(t *testing.T, heading string, capacity int) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/adopting.md")
	rig.Must(t, err)
	class := regexp.MustCompile("(?s)\n### " + heading + ".*?```toml\n(.*?)```").FindSubmatch(page)
	if class == nil {
		t.Fatalf("the page has no configuration under %q", heading)
	}
	return fmt.Sprintf("[[vat]]\nname = \"v\"\npath = \"$DIR/v\"\ncapacity = %d\n%s", capacity, class[1])
}

func noise(seed, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(data) // it never fails
	return data
}

// A sampleTree is what a program writes.
type sampleTree struct {
	heading string
	// lasting files are the oldest of all, and must stay.
	lasting []string
	// object is the files that are of use only together. Its number stands in for #.
	object []string
	// advice is what init says once the class has lost the keys that keep the tree whole.
	advice []string
}

var sampleTrees = []sampleTree{
	{"HLS", []string{"video/door/init.mp4", "video/door/live.m3u8"}, []string{"video/door/#.m4s"}, []string{`exclude = ["**/*.m3u8", "**/init.mp4"]`}},
	{"Prometheus", []string{"metrics/wal/00000001", "metrics/wal/checkpoint.00000000/00000000", "metrics/chunks_head/000001", "metrics/lock", "metrics/queries.active"},
		[]string{"metrics/01JAAAAAAAAAAAAAAAAAAAAAA#/chunks/000001", "metrics/01JAAAAAAAAAAAAAAAAAAAAAA#/index", "metrics/01JAAAAAAAAAAAAAAAAAAAAAA#/meta.json"},
		[]string{`bundles = ["metrics/0*"]`, `exclude = ["metrics/chunks_head", "metrics/lock", "metrics/queries.active", "metrics/wal"]`}},
	{"Parquet", []string{"lake/clicks/_SUCCESS"}, []string{"lake/clicks/day=#/part-0.parquet", "lake/clicks/day=#/part-1.parquet", "lake/clicks/day=#/_SUCCESS"},
		[]string{`bundles = ["lake/clicks/day=*"]`}},
	{"Thumbnails", nil, []string{"clips/door/#.mp4", "clips/door/#.jpg", "clips/door/#.mp4.json"}, []string{`sidecars = [".jpg", ".json"]`}},
}

const sampleObjects, sampleFileBytes = 8, 16 << 10

func (s sampleTree) files(object int) (paths []string) {
	for _, path := range s.object {
		paths = append(paths, strings.ReplaceAll(path, "#", fmt.Sprint(object)))
	}
	return paths
}

// write dates the files so that, taken one by one, every object would lose a part before any is gone.
func (s sampleTree) write(t *testing.T, root string) {
	const day = 24 * time.Hour
	for _, path := range s.lasting {
		writeAged(t, root+"/"+path, []byte("x"), 29*day)
	}
	for object := range sampleObjects {
		for i, path := range s.files(object) {
			writeAged(t, root+"/"+path, noise(i, sampleFileBytes), time.Duration(5-i)*day-time.Duration(object)*time.Hour)
		}
	}
}

func TestTheManualsConfigurationsKeepTreesWhole(t *testing.T) {
	for _, tree := range sampleTrees {
		t.Run(tree.heading, func(t *testing.T) {
			t.Parallel()
			n := rig.New(t, "n", adoptingConfig(t, tree.heading, 4<<20))
			rig.Must(t, os.RemoveAll(n.Dir+"/v")) // the tree was there before the vat
			tree.write(t, n.Dir+"/v")
			if r := n.Vatd("init"); r.Code != 0 || strings.Contains(r.Stdout, "found") || r.Stderr != "" {
				t.Errorf("init finds fault: %+v", r)
			}
			s := rig.JSON[api.Status](n.Start(), "status").Vats[0]
			const doomed = 3
			free := s.CapacityBytes - s.HeadroomBytes - s.UsedBytes + int64(doomed*len(tree.object))*sampleFileBytes - sampleFileBytes/2
			rig.JSON[api.Reclaimed](n, "reclaim", "--free", fmt.Sprint(free))
			want, got := slices.Clone(tree.lasting), []string(nil)
			for object := doomed; object < sampleObjects; object++ {
				want = append(want, tree.files(object)...)
			}
			rig.Must(t, fs.WalkDir(os.DirFS(n.Dir+"/v"), ".", func(path string, entry fs.DirEntry, err error) error {
				if err == nil && !strings.HasPrefix(path, ".") && (!entry.IsDir() || len(glob(t, n.Dir+"/v/"+path+"/*")) == 0) {
					got = append(got, path)
				}
				return err
			}))
			slices.Sort(want)
			slices.Sort(got)
			if !slices.Equal(got, want) {
				t.Errorf("left are\n%q, want\n%q", got, want)
			}
			n.Check()
		})
	}
}

func TestInitPrintsTheLinesThatALayoutNeeds(t *testing.T) {
	for _, tree := range sampleTrees {
		t.Run(tree.heading, func(t *testing.T) {
			t.Parallel()
			bare := regexp.MustCompile(`(?m)^(exclude|bundles|sidecars) .*\n`).ReplaceAllString(adoptingConfig(t, tree.heading, 4<<20), "")
			n := rig.New(t, "n", bare)
			tree.write(t, n.Dir+"/v")
			said := n.Vatd("init", "--dry-run").Stdout
			for _, line := range tree.advice {
				if !strings.Contains(said, "\n  "+line+"\n") {
					t.Errorf("it lacks %s:\n%s", line, said)
				}
			}
			n.Configure(bare + strings.Join(regexp.MustCompile(`(?m)^  \w+ = .*\n`).FindAllString(said, -1), ""))
			if r := n.Vatd("init", "--dry-run"); r.Code != 0 || strings.Contains(r.Stdout, "found") || r.Stderr != "" {
				t.Errorf("with those lines it says %+v", r)
			}
		})
	}
}

func TestCheckInitAndDoctorWarnAlike(t *testing.T) {
	n := rig.New(t, "n", adoptingConfig(t, "Thumbnails", 1<<20)+`match = ["cma*/**"]`)
	rig.Must(t, os.Symlink(n.Dir, n.Dir+"/v/clips"))
	for command, r := range map[string]rig.Result{"check": n.Vatd("check"), "init": n.Vatd("init"), "doctor": n.Ctl("doctor", "--config", n.Dir+"/vatd.toml")} {
		if said := strings.Join(strings.Fields(r.Stdout+r.Stderr), " "); !strings.Contains(said, `"cma*/**" matches no file`) || !strings.Contains(said, "is a symbolic link") {
			t.Errorf("%s says %q", command, said)
		}
	}
}
