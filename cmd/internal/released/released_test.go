// Package released holds only tests. They fail when the programs or the Go API
// lose something that the last release had, or a type grows too large; see docs/development.md.
package released

import (
	"flag"
	"go/types"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

const (
	module    = "github.com/vatd-project/vatd"
	root      = "../../.."
	namesFile = "testdata/names.txt"
)

var record = flag.String("record", "", "write "+namesFile+" from this `commit`, and check nothing")

func TestMain(m *testing.M) { rig.Main(m) }

// A nameSet holds lines of namesFile. The first word of each says what it names.
type nameSet map[string]bool

func (s nameSet) add(words ...string) { s[strings.Join(words, " ")] = true }

// of returns the other words of each line of one kind, in order.
func (s nameSet) of(kind string) (lines [][]string) {
	for _, line := range slices.Sorted(maps.Keys(s)) {
		if words := strings.Fields(line); words[0] == kind {
			lines = append(lines, words[1:])
		}
	}
	return lines
}

func readNames(t *testing.T) nameSet {
	text, err := os.ReadFile(namesFile)
	rig.Must(t, err)
	names := nameSet{}
	for line := range strings.Lines(string(text)) {
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			names.add(words...)
		}
	}
	return names
}

func TestReleasedNamesRemain(t *testing.T) {
	if *record != "" {
		writeNames(t, *record)
		return
	}
	released := readNames(t)
	found := declaredNames(currentSource(t))
	followRenamedTypes(found, released)
	addCommands(t, found)
	startDaemon(t).addListed(found, released)
	for _, name := range slices.Sorted(maps.Keys(released)) {
		if !found[name] && !strings.HasPrefix(name, "release ") {
			t.Errorf("the release has this, and it has gone: %s", name)
		}
	}
}

func writeNames(t *testing.T, commit string) {
	file, err := filepath.Abs(namesFile)
	rig.Must(t, err)
	commit = strings.TrimSpace(rig.Output(t, root, "git", "rev-parse", "--verify", commit+"^{commit}"))
	t.Chdir(rig.Extract(t, root, commit)) // so that rig builds the release's programs
	src := loadSource(t, ".", true)
	names := declaredNames(src)
	addCommands(t, names)
	startDaemon(t).addAll(names, src.routeLikeStrings())
	text := "# What the release offers. 'make released' writes this file; see docs/development.md.\nrelease " + commit + "\n"
	rig.Must(t, os.WriteFile(file, []byte(text+strings.Join(slices.Sorted(maps.Keys(names)), "\n")+"\n"), 0o644))
}

func declaredNames(src *source) nameSet {
	names := nameSet{}
	addJSONFields(names, src)
	addConfigKeys(names, src)
	addJournalFields(names, src)
	return names
}

func TestGoAPIIsCompatible(t *testing.T) {
	commit := readNames(t).of("release")[0][0]
	released := loadSource(t, rig.Extract(t, root, commit), false)
	for _, change := range apidiff.ModuleChanges(publicAPI(released), publicAPI(currentSource(t))).Changes {
		if !change.Compatible {
			t.Errorf("incompatible with the release: %s", change.Message)
		}
	}
}

// publicAPI is the packages that another module can import.
func publicAPI(src *source) *apidiff.Module {
	hidden := func(p *types.Package) bool { return p.Name() == "main" || strings.Contains(p.Path()+"/", "/internal/") }
	return &apidiff.Module{Path: module, Packages: slices.DeleteFunc(slices.Clone(src.packages), hidden)}
}
