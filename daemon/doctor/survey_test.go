package doctor

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/daemon/api"
	"github.com/vatd-project/vatd/daemon/config"
	"github.com/vatd-project/vatd/daemon/internal/disktest"
)

// withClasses gives a patient the vats a and b, and a class for each "NAME KEYS".
func withClasses(t *testing.T, classes ...string) *patient {
	p := &patient{t: t, dir: t.TempDir()}
	text := fmt.Sprintf("[[vat]]\nname = \"a\"\npath = \"%s/a\"\n[[vat]]\nname = \"b\"\npath = \"%[1]s/b\"\n", p.dir)
	for _, c := range classes {
		name, keys, _ := strings.Cut(c, " ")
		text += fmt.Sprintf("[[class]]\nname = %q\ncurve = { shape = \"constant\", initial = 1 }\n%s\n", name, keys)
	}
	var err error
	p.cfg, err = config.Parse("vatd.toml", []byte(text))
	p.must(err, os.Mkdir(p.dir+"/a", 0o755), os.Mkdir(p.dir+"/b", 0o755))
	return p
}

func (p *patient) write(text string, paths ...string) {
	for _, path := range paths {
		p.must(os.MkdirAll(filepath.Dir(p.dir+"/"+path), 0o755), os.WriteFile(p.dir+"/"+path, []byte(text), 0o644))
	}
}

// wantWarnings checks that there is a warning with each text, in order, and no other.
func (p *patient) wantWarnings(want ...string) {
	p.t.Helper()
	if got, _ := Survey(p.t.Context(), p.cfg); !slices.EqualFunc(got, want, strings.Contains) {
		p.t.Errorf("it warns of\n%s\nwant %q", strings.Join(got, "\n"), want)
	}
}

func TestAGroupThatDoesNotExist(t *testing.T) {
	withClasses(t, `logs groups = ["vatd-no-such-group"]`).wantWarnings(`will not start, as the configuration names group "vatd-no-such-group"`)
}

func TestPatternsThatDoNothing(t *testing.T) {
	p := withClasses(t, `wide match = ["spool/**", "*/*.log", "!spool/saved"]`,
		`narrow match = ["spool/keep*", "wide/x/**", "spool/saved/*", "{spool,other}/*.bin", "cma*/**"]`,
		"cams match = [\"cam*/**\"]\nexclude = [\"init.mp4\", \"**/*.m3u8\"]\nbundles = [\"events/*\"]\nsources = [\"cam*\"]\nsidecars = [\".jpg\"]",
		`unused exclude = ["**/x"]`)
	p.write("", "a/spool/1.bin", "a/spool/saved/x", "a/app/x.log", "b/cam1/init.mp4", "b/cam1/live.m3u8", "b/cam1/1.jpg")
	p.wantWarnings(`"spool/keep*" can never win, since every file that it matches goes to class wide; the first class`,
		`"wide/x/**" can never win, since every file that it matches goes to class wide; a class's own directory`,
		`"spool/saved/*" can never win, since every file that it matches is excluded`,
		`"{spool,other}/*.bin" takes none of the files that it matches, such as "spool/1.bin"`,
		`"cma*/**" matches no file`, `exclude "init.mp4" matches none`, `bundles "events/*" matches none`)
}

func TestAWalkCutShortClaimsOnlyWhatItKnows(t *testing.T) {
	p := withClasses(t, `c match = ["deep/**", "absent/**"]`)
	p.write("", "a/deep/x/y/z")
	reports := []treeReport{}
	for i := range p.cfg.Vats {
		reports = append(reports, exam{cfg: p.cfg}.surveyVat(&p.cfg.Vats[i], true)) // it has no time at all
	}
	found := reports[0].patterns.judge(true, reports[0].whole)
	if reports[1].whole || len(found) != 2 || !strings.Contains(found[0].Message, `"absent/**" matches no file`) || found[1].Level != api.LevelOK {
		t.Errorf("it found %+v", found)
	}
}

// TestNeverWinsAgreesWithBruteForce tries every short path on random pairs of patterns.
func TestNeverWinsAgreesWithBruteForce(t *testing.T) {
	names := []string{"a", "b", "z", "ab", "az", "zb", "zz", "azb"}
	paths, level := slices.Clone(names), names
	for range 3 {
		var next []string
		for _, dir := range level {
			for _, name := range names {
				next = append(next, dir+"/"+name)
			}
		}
		paths, level = append(paths, next...), next
	}
	random, terms, lost := rand.New(rand.NewPCG(1, 2)), []string{"a", "b", "*", "**", "a*", "*b", "?", "{a,b}", "[ab]", "[!a]"}, 0
	pattern := func() string { return terms[random.IntN(len(terms))] + "/" + terms[random.IntN(len(terms))] }
	for range 200 {
		first, second := pattern(), pattern()
		cfg := withClasses(t, fmt.Sprintf("first match = [%q]", first), fmt.Sprintf("second match = [%q]", second)).cfg
		tally := newPatternTally(cfg)
		wins := slices.ContainsFunc(paths, func(path string) bool { return cfg.ClassOf(path) == "second" })
		if never := tally.alwaysLost(tally.uses[1]) != ""; never == wins {
			t.Errorf("after %q, %q never wins: %v", first, second, never)
		} else if never {
			lost++
		}
	}
	if lost == 0 {
		t.Error("no pattern was covered")
	}
}

func TestClassDirectoriesThatAreNotPlain(t *testing.T) {
	disktest.AsRoot(t, []string{"mkfs.btrfs", "btrfs"}, func() {
		p := withClasses(t, "linked", "sub", `c match = ["site/cam*/**"]`)
		disktest.NewImage(t, "btrfs", 128<<20).Mount(p.dir + "/a")
		p.write("", "a/site/cam1/x")
		p.must(os.Symlink(p.dir, p.dir+"/a/linked"), os.Symlink("cam1", p.dir+"/a/site/cam2"), os.Symlink("site", p.dir+"/a/unrelated"))
		for _, dir := range []string{"sub", "snapshots", "site/cam3"} {
			disktest.Run(t, "btrfs", "subvolume", "create", p.dir+"/a/"+dir)
		}
		p.wantWarnings(`/a/linked" is a symbolic link`, `/a/site/cam2" is a symbolic link`, `/a/sub" is a subvolume`, `/a/site/cam3" is a subvolume`)
	})
}

func TestAdviceKeepsWhatIsSetAndQuotesOddNames(t *testing.T) {
	p := withClasses(t, `c exclude = ["c/saved"]`)
	p.write("#EXTM3U\r\n#EXT-X-MAP:URI=\"head[1].mp4\"\r\n", "a/c/cam/live.m3u8", "a/c/cam/1.m4s", "a/c/cam/head[1].mp4")
	p.write("", "b/tables/t/_SUCCESS", "b/tables/t/2026/01/x.parquet", "b/c/loose/x.parquet", "b/c/loose/photo.jpg")
	want := []string{"", "found Parquet partitions", "of no class", `bundles = ["tables/t/*/*"]`, `exclude = ["tables/t/_SUCCESS"]`,
		"", "found an HLS stream", "in class c", `exclude = ["c/saved", "**/*.m3u8", "**/head\\[1\\].mp4"]`}
	if _, got := Survey(t.Context(), p.cfg); !slices.EqualFunc(got, want, strings.Contains) {
		t.Errorf("it advises\n%s", strings.Join(got, "\n"))
	}
}
