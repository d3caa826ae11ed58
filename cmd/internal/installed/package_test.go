// Package installed tests vatd as its users get it: built from a clone, packaged,
// and run away from the source, under real systemd too. Under -short it only
// checks the files that the package is made of.
package installed

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
	"github.com/vatd-project/vatd/daemon/config"
)

const (
	source    = "../../.."
	packaging = source + "/systemd/packaging/"
	version   = "9.8.7" // the tag that the clone gets
)

// work holds the clone and what is built from it.
var work string

func TestMain(m *testing.M) {
	var err error
	if work, err = os.MkdirTemp("", "vatd-"); err != nil {
		panic(err)
	}
	defer func() { _ = os.RemoveAll(work) }()
	m.Run()
}

func needs(t *testing.T, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			t.Skip("needs " + tool)
		}
	}
}

func shell(dir, script string, env ...string) (string, error) {
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out)), err
}

func sh(t *testing.T, dir, script string, env ...string) string {
	t.Helper()
	out, err := shell(dir, script, env...)
	rig.Must(t, err)
	return out
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	rig.Must(t, err)
	return string(text)
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is not in:\n%s", part, text)
		}
	}
}

// build commits the working tree to a repository of its own, clones that by URL, and packages the clone.
var build = sync.OnceValue(func() error {
	tree, err := filepath.Abs(source)
	if err != nil {
		return err
	}
	_, err = shell(work, `
		git init -q --bare origin.git
		origin() { git --git-dir=origin.git --work-tree="$TREE" -c user.name=test -c user.email=test@example.net "$@"; }
		origin add -A
		origin commit -qm "The working tree"
		origin tag v`+version+`
		git clone -q "file://$PWD/origin.git" clone
		make -C clone deb`, "TREE="+tree, "GIT_CONFIG_GLOBAL=/dev/null", "MAKEFLAGS=")
	return err
})

// deb returns the path of the package.
func deb(t *testing.T) string {
	t.Helper()
	needs(t, "git", "make", "dpkg-deb")
	if _, err := shell(work, `PATH="$PATH:$(go env GOPATH)/bin" command -v nfpm`); err != nil {
		t.Skip("needs nfpm")
	}
	rig.Must(t, build())
	built, _ := filepath.Glob(work + "/clone/dist/vatd_" + version + "_*.deb")
	if len(built) != 1 {
		t.Fatalf("dist has the packages %q", built)
	}
	return built[0]
}

func TestUnitsVerifyAndAreHardened(t *testing.T) {
	needs(t, "systemd-analyze")
	dir := t.TempDir()
	// verify wants the programs to exist. The container has the unit as it is.
	service := regexp.MustCompile(`/usr/bin/vat\w+`).ReplaceAllString(read(t, packaging+"vatd.service"), "/bin/true")
	rig.Must(t, errors.Join(os.WriteFile(dir+"/vatd.service", []byte(service), 0o644),
		os.WriteFile(dir+"/vatd.socket", []byte(read(t, packaging+"vatd.socket")), 0o644)))
	if out := sh(t, dir, "systemd-analyze verify --man=no ./vatd.service ./vatd.socket"); strings.Contains(out, "vatd") {
		t.Error(out)
	}
	report := sh(t, packaging, "systemd-analyze security --offline=true ./vatd.service")
	_, verdict, _ := strings.Cut(report, "Overall exposure level for vatd.service: ")
	figure, _, _ := strings.Cut(verdict, " ")
	if exposure, err := strconv.ParseFloat(figure, 64); err != nil || exposure > 3 {
		t.Error(report)
	}
	t.Log("exposure", figure)
}

func TestCommentedConfigurationIsValidOnceUncommented(t *testing.T) {
	text := regexp.MustCompile(`(?m)^#([a-z\[])`).ReplaceAllString(read(t, packaging+"vatd.toml"), "$1")
	cfg, err := config.Parse("vatd.toml", []byte(text))
	rig.Must(t, err)
	contains(t, read(t, packaging+"vatd.sysusers"), "g "+cfg.Node.AdminGroup+" ", "g "+cfg.Node.WriterGroup+" ")
	contains(t, read(t, packaging+"vatd.socket"), "ListenStream="+cfg.Node.Socket+"\n")
}

// recipe returns the blocks of code under a heading of docs/recipes.md.
func recipe(t *testing.T, heading string) (blocks []string) {
	t.Helper()
	_, section, _ := strings.Cut(read(t, source+"/docs/recipes.md"), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, match := range regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(section, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("there is no recipe %q", heading)
	}
	return blocks
}

const unpackedConfig = `[node]
state_dir = "$DIR/state"
socket = "$DIR/vatd.sock"
[[vat]]
name = "disk1"
path = "$DIR/disk1"
capacity = "4MiB"
[[class]]
name = "video"
curve = { shape = "constant", initial = 20 }
[[class]]
name = "logs"
curve = { shape = "constant", initial = 60 }
`

func TestUnpackedCloneRunsTheRecipes(t *testing.T) {
	logPipe, script, curl, client := recipe(t, "A log pipe"), recipe(t, "A shell script"), recipe(t, "curl"), recipe(t, "The Go client")
	if testing.Short() {
		for _, block := range [][]string{logPipe, script, curl} {
			sh(t, work, `printf %s "$RECIPE" | sh -n`, "RECIPE="+block[0])
		}
		return
	}
	needs(t, "curl")
	dir := work + "/elsewhere"
	listing := sh(t, work, `dpkg-deb -x "$DEB" elsewhere; cd elsewhere; find . -type f`, "DEB="+deb(t))
	contains(t, listing, "man8/vatd.8.gz", "man1/vatctl-put.1.gz", "bash-completion/completions/vatctl", "vendor-completions/_vatd", "vatctl.fish", "doc/vatd/operations.md")
	env := []string{"PATH=" + dir + "/usr/bin:" + os.Getenv("PATH"), "VATD_SOCKET=" + dir + "/vatd.sock", "TMPDIR=" + dir, "VATD_SOURCE=" + work + "/clone"}
	run := func(script string) string { t.Helper(); return sh(t, dir, script, env...) }
	contains(t, run("vatd --version; vatctl --version"), "vatd version "+version, "vatctl version "+version)

	rig.Must(t, os.WriteFile(dir+"/vatd.toml", []byte(strings.ReplaceAll(unpackedConfig, "$DIR", dir)), 0o644))
	contains(t, run("vatd init --config vatd.toml"), "marked")
	daemon := exec.Command(dir+"/usr/bin/vatd", "--config", dir+"/vatd.toml")
	daemon.Dir = "/"
	rig.Must(t, daemon.Start())
	defer func() { _, _ = daemon.Process.Kill(), daemon.Wait() }()
	await(t, "vatd answers", func() bool { _, err := shell(dir, "vatctl health", env...); return err == nil })

	run("myapp() { seq 1000; }\n" + logPipe[0] + "seq 1000 | cmp - disk1/logs/myapp-*.log")
	run("head -c 1000000 /dev/urandom >clip.mp4\n" + script[0] + "cmp clip.mp4 disk1/video/cam1/*/clip.mp4")
	contains(t, run(curl[0]+"cmp clip.mp4 copy.mp4"), `"dir":"`+dir+`/disk1/video"`)

	// The main job: the old video goes for the new, and the logs stay.
	run("for i in 1 2 3 4 5; do vatctl put video $i clip.mp4; done; vatctl reclaim; ls disk1/logs/myapp-* disk1/video/5; test ! -e disk1/video/cam2/clip.mp4")

	// A module of its own, which gets vatd from the clone and nothing from the network.
	rig.Must(t, errors.Join(os.Mkdir(dir+"/writer", 0o755), os.WriteFile(dir+"/writer/main.go", []byte(client[0]), 0o644)))
	env = append(env, "GOPROXY=off", "GOFLAGS=-mod=mod", "GONOSUMDB=*", "GOWORK=off")
	contains(t, run("cd writer\n"+client[1]), "safe on disk1")
	compiled := strings.Fields(run(`cd writer; go list -deps -f '{{if not .Standard}}{{.ImportPath}}{{end}}' .`))
	if want := []string{"github.com/vatd-project/vatd/daemon/api", "github.com/vatd-project/vatd/daemon/internal/route",
		"github.com/vatd-project/vatd/daemon/client", "example.net/writer"}; !slices.Equal(compiled, want) {
		t.Errorf("a user of the client compiles %q", compiled)
	}
}
