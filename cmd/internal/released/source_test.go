package released

import (
	"encoding/json"
	"go/ast"
	"go/constant"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/vatd-project/vatd/cmd/internal/rig"
)

// source is the module's packages, type-checked without their tests.
type source struct {
	packages []*types.Package
	files    []*ast.File
	info     types.Info
	others   types.Importer
}

var current *source

func currentSource(t *testing.T) *source {
	if current == nil {
		current = loadSource(t, root, true)
	}
	return current
}

// loadSource reads other modules from the build cache and this one from its text.
// go/packages would compile the release first, which takes many times as long.
func loadSource(t *testing.T, dir string, withBodies bool) *source {
	type listed struct {
		ImportPath, Dir string
		GoFiles         []string
		DepOnly         bool
	}
	var own []listed // each comes after what it imports
	listExports := []string{"go", "list", "-export", "-f", "{{.ImportPath}}\t{{.Export}}"}
	list := json.NewDecoder(strings.NewReader(rig.Output(t, dir, "go", "list", "-deps", "-json=ImportPath,Dir,GoFiles,DepOnly", "./...")))
	for list.More() {
		var p listed
		rig.Must(t, list.Decode(&p))
		if p.DepOnly {
			listExports = append(listExports, p.ImportPath)
		} else if len(p.GoFiles) > 0 {
			own = append(own, p)
		}
	}
	exports := map[string]string{}
	for line := range strings.Lines(rig.Output(t, dir, listExports...)) {
		path, file, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "\t")
		exports[path] = file
	}

	positions := token.NewFileSet()
	src := &source{
		info:   types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Defs: map[*ast.Ident]types.Object{}, Uses: map[*ast.Ident]types.Object{}},
		others: importer.ForCompiler(positions, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) }),
	}
	for _, p := range own {
		first := len(src.files)
		for _, name := range p.GoFiles {
			file, err := parser.ParseFile(positions, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
			rig.Must(t, err)
			src.files = append(src.files, file)
		}
		config := types.Config{Importer: src, IgnoreFuncBodies: !withBodies}
		checked, err := config.Check(p.ImportPath, positions, src.files[first:], &src.info)
		rig.Must(t, err)
		src.packages = append(src.packages, checked)
	}
	return src
}

func (s *source) Import(path string) (*types.Package, error) {
	for _, p := range s.packages {
		if p.Path() == path {
			return p, nil
		}
	}
	return s.others.Import(path)
}

// namedTypes returns the declared types, those inside functions too.
func (s *source) namedTypes() (all []*types.Named) {
	for _, object := range s.info.Defs {
		if name, ok := object.(*types.TypeName); ok {
			if named, ok := name.Type().(*types.Named); ok {
				all = append(all, named)
			}
		}
	}
	return all
}

func shortName(t *types.Named) string {
	return strings.TrimPrefix(t.Obj().Pkg().Path(), module+"/") + "." + t.Obj().Name()
}

// constantString is the value of e, or "" if that is not a constant string.
func (s *source) constantString(e ast.Expr) string {
	if value := s.info.Types[e].Value; value != nil && value.Kind() == constant.String {
		return constant.StringVal(value)
	}
	return ""
}

// routeLikeStrings are the paths worth asking a daemon about.
func (s *source) routeLikeStrings() nameSet {
	paths := nameSet{}
	for e := range s.info.Types {
		if text := s.constantString(e); strings.HasPrefix(text, "/v1/") && !strings.ContainsAny(text, " %?") {
			paths.add(text)
		}
	}
	return paths
}
