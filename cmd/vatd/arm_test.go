//go:build !race

package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

type importerFunc func(path string) (*types.Package, error)

func (f importerFunc) Import(path string) (*types.Package, error) { return f(path) }

// TestBuildsFor32BitARM finds constants that overflow an int there, and fields of
// system calls that are narrower. A real build would compile every library
// again; this reads only their declarations.
func TestBuildsFor32BitARM(t *testing.T) {
	const module = "github.com/vatd-project/vatd/"
	list := exec.Command("go", "list", "-deps", "-json=ImportPath,Dir,GoFiles,ImportMap", module+"cmd/vatd", module+"cmd/vatctl")
	list.Env = append(os.Environ(), "GOARCH=arm", "CGO_ENABLED=0")
	out, err := list.Output()
	rig.Must(t, err)
	positions, checked := token.NewFileSet(), map[string]*types.Package{"unsafe": types.Unsafe}
	for packages := json.NewDecoder(bytes.NewReader(out)); packages.More(); { // each after those that it imports
		var p struct {
			ImportPath, Dir string
			GoFiles         []string
			ImportMap       map[string]string
		}
		rig.Must(t, packages.Decode(&p))
		if checked[p.ImportPath] != nil {
			continue
		}
		var files []*ast.File
		for _, name := range p.GoFiles {
			file, err := parser.ParseFile(positions, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
			rig.Must(t, err)
			files = append(files, file)
		}
		config := types.Config{
			Sizes: types.SizesFor("gc", "arm"), IgnoreFuncBodies: !strings.HasPrefix(p.ImportPath, module),
			Importer: importerFunc(func(path string) (*types.Package, error) { return checked[cmp.Or(p.ImportMap[path], path)], nil }),
			Error:    func(err error) { t.Error(err) },
		}
		checked[p.ImportPath], _ = config.Check(p.ImportPath, positions, files, nil) // Error has had each
	}
	if checked[module+"vat"] == nil {
		t.Error("the project's own packages were not checked")
	}
}
