package main

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/vat"
)

const (
	benchBlock = 4096
	benchDay   = 24 * time.Hour
	// benchOld is the number of files that a mass deletion takes.
	benchOld = 100_000
)

// A benchShape says how a tree is laid out.
type benchShape struct {
	name          string
	files, perDir int
	bytes         int // in each file
}

// A benchTree is a marked vat full of files. Each file's path and date follow
// from its number, so whatever a benchmark deletes can be put back.
type benchTree struct {
	benchShape
	root string
	made time.Time
	rank []int // by age, oldest first; it has nothing to do with the directory
}

func newBenchTree(b *testing.B, parent string, shape benchShape) *benchTree {
	t := &benchTree{benchShape: shape, root: filepath.Join(parent, shape.name), made: time.Now(), rank: rand.New(rand.NewPCG(1, 2)).Perm(shape.files)}
	rig.Must(b, os.Mkdir(t.root, 0o755))
	_, err := vat.Mark(t.root, "tree")
	rig.Must(b, err)
	return t
}

// dir names the directory of file i. Video is adopted by a pattern, and the other classes have their own folders.
func (t *benchTree) dir(i int) string {
	n := i / t.perDir
	top := [...]string{"cam%02d", "packets/probe%02d", "logs/host%02d", "sensors/site%02d"}[n%4]
	return fmt.Sprintf(top+"/batch-%03d/part-%02d", n/4%10, n/1000, n/40%25)
}

func (t *benchTree) base(i int) string {
	return fmt.Sprintf("%s-%08x.%s", t.date(i).UTC().Format("20060102T150405Z"), uint32(i)*2654435761, [...]string{"mp4", "pcap", "log.zst", "parquet"}[i/t.perDir%4])
}

func (t *benchTree) old(i int) bool { return t.rank[i] < benchOld }

// age spreads the files evenly over 2 to 90 days.
func (t *benchTree) age(rank int) time.Duration {
	return 90*benchDay - 88*benchDay/time.Duration(t.files)*time.Duration(rank)
}

// date leaves a day's gap after the old files, so that the same ones are past cutoff throughout a run.
func (t *benchTree) date(i int) time.Time {
	if t.old(i) {
		return t.made.Add(-t.age(t.rank[i]))
	}
	return t.made.Add(benchDay - t.age(t.rank[i]))
}

// cutoff is an age that only the old files are past.
func (t *benchTree) cutoff() string {
	return fmt.Sprintf("%dh", (t.age(benchOld)-benchDay/2)/time.Hour)
}

// fill writes those of the wanted files that are missing, and waits until they are on disk.
func (t *benchTree) fill(b *testing.B, wanted func(i int) bool) {
	var group errgroup.Group
	group.SetLimit(2)
	data := make([]byte, t.bytes)
	for first := 0; first < t.files; first += t.perDir {
		group.Go(func() error {
			dir := filepath.Join(t.root, t.dir(first))
			err := os.MkdirAll(dir, 0o755)
			for i := first; i < min(first+t.perDir, t.files) && err == nil; i++ {
				if wanted(i) {
					err = benchCreate(dir+"/"+t.base(i), data, t.date(i))
				}
			}
			return err
		})
	}
	rig.Must(b, group.Wait())
	benchSync(b, t.root)
}

func benchEvery(int) bool { return true }

// benchCreate leaves a file that exists as it is.
func benchCreate(path string, data []byte, date time.Time) error {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return &fs.PathError{Op: "create", Path: path, Err: err}
	}
	if len(data) > 0 {
		_, err = unix.Write(fd, data)
	}
	if err = errors.Join(err, unix.Close(fd)); err != nil || date.IsZero() {
		return err
	}
	return os.Chtimes(path, date, date)
}

func benchSync(b *testing.B, dir string) {
	f, err := os.Open(dir)
	rig.Must(b, err)
	defer f.Close()
	rig.Must(b, unix.Syncfs(int(f.Fd())))
}

// count is the number of files on the disk, by a walk that shares no code with vatd.
func (t *benchTree) count(b *testing.B) (files int) {
	rig.Must(b, filepath.WalkDir(t.root, func(_ string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.Name() == ".vatd":
			return fs.SkipDir
		case !entry.IsDir():
			files++
		}
		return err
	}))
	return files
}

// benchTerms is what varies between the configurations of a tree.
type benchTerms struct {
	headroom int  // in files; with it the vat is exactly full, and without it has room to spare
	expire   bool // the old files are past max_age
	spares   int  // further vats, empty
}

func (t *benchTree) config(terms benchTerms) string {
	var text strings.Builder
	fmt.Fprintf(&text, "confirm_above = \"100%%\"\n[[vat]]\nname = \"tree\"\npath = %q\n", t.root)
	if terms.headroom > 0 {
		fmt.Fprintf(&text, "capacity = %d\nheadroom = %d\n", (t.files+terms.headroom)*benchBlock, terms.headroom*benchBlock)
	} else {
		text.WriteString("capacity = \"16GiB\"\n")
	}
	for i := range terms.spares {
		fmt.Fprintf(&text, "[[vat]]\nname = \"spare%d\"\npath = \"$DIR/spare%[1]d\"\ncapacity = \"16GiB\"\n", i)
	}
	for _, class := range []string{
		`name = "video"` + "\n" + `match = ["cam*/**"]` + "\n" + `curve = { shape = "arctan", initial = 90, plateau = "30d", decline = "10d" }`,
		`name = "packets"` + "\n" + `curve = { shape = "exponential", initial = 70, half_life = "30d" }`,
		`name = "logs"` + "\n" + `curve = { points = [["0s", 60], ["7d", 40], ["100d", 5]] }`,
		`name = "sensors"` + "\n" + `curve = { points = [["0s", 80], ["100d", 2]] }`,
	} {
		fmt.Fprintf(&text, "[[class]]\n%s\n", class)
		if terms.expire {
			fmt.Fprintf(&text, "max_age = %q\n", t.cutoff())
		}
	}
	return text.String()
}

// node configures a daemon for the tree, with no index yet, and does not start it.
func (t *benchTree) node(b *testing.B, terms benchTerms) *rig.Node {
	// 'vatd init' would scan the tree, which is marked already, so it is shown an empty one.
	empty := *t
	empty.root = "$DIR/empty"
	n := rig.New(b, "bench", empty.config(terms))
	n.Configure(t.config(terms))
	return n
}
