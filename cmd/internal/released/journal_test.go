package released

import (
	"go/ast"
	"go/types"
	"slices"
	"strings"
)

// addJournalFields adds "journal EVENT FIELD" for each event and attribute that meet
// in a call. It reads the source, because no quick run gives rise to every event.
func addJournalFields(names nameSet, src *source) {
	origins := originsOf(src)
	for e := range src.info.Types {
		call, ok := e.(*ast.CallExpr)
		if !ok {
			continue
		}
		entry := logEntry{src: src, origins: origins, seen: map[types.Object]bool{}}
		if method, ok := call.Fun.(*ast.SelectorExpr); ok && isEvent(src.info.TypeOf(method.X)) {
			entry.trace(call)
		} else if slices.ContainsFunc(call.Args, func(arg ast.Expr) bool { return isEvent(src.info.TypeOf(arg)) }) {
			entry.trace(call)
		}
		for _, event := range entry.events {
			for _, key := range entry.keys {
				names.add("journal", event, strings.ToUpper(key))
			}
		}
	}
}

// originsOf maps each function to its body, and each variable to what is assigned to it.
func originsOf(src *source) map[types.Object][]ast.Node {
	origins := map[types.Object][]ast.Node{}
	assign := func(to ast.Expr, i int, values []ast.Expr) {
		if name, ok := to.(*ast.Ident); ok && len(values) > 0 {
			object := src.info.ObjectOf(name)
			origins[object] = append(origins[object], values[min(i, len(values)-1)])
		}
	}
	for _, file := range src.files {
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.FuncDecl:
				origins[src.info.Defs[node.Name]] = []ast.Node{node.Body}
			case *ast.ValueSpec:
				for i, name := range node.Names {
					assign(name, i, node.Values)
				}
			case *ast.AssignStmt:
				for i, to := range node.Lhs {
					assign(to, i, node.Rhs)
				}
			}
		}
	}
	return origins
}

// A logEntry gathers the events and attribute keys that can reach one call.
type logEntry struct {
	src          *source
	origins      map[types.Object][]ast.Node
	seen         map[types.Object]bool
	events, keys []string
}

func (l *logEntry) trace(from ast.Node) {
	for node := range ast.Preorder(from) {
		switch node := node.(type) {
		case *ast.CompositeLit:
			for _, value := range node.Elts {
				if pair, ok := value.(*ast.KeyValueExpr); ok {
					value = pair.Value
				}
				if name := l.src.constantString(value); name != "" && isEvent(l.src.info.TypeOf(node)) {
					l.events = append(l.events, name)
				}
			}
		case *ast.CallExpr:
			if len(node.Args) > 1 && isSlog(l.src.info.TypeOf(node), "Attr") && l.src.constantString(node.Args[0]) != "" {
				l.keys = append(l.keys, l.src.constantString(node.Args[0]))
			}
		case *ast.Ident:
			if object := l.src.info.Uses[node]; object != nil && !l.seen[object] && carriesEntry(object.Type()) {
				l.seen[object] = true
				for _, origin := range l.origins[object] {
					l.trace(origin)
				}
			}
		}
	}
}

// carriesEntry reports whether a value of type t holds, takes or gives events or attributes.
func carriesEntry(t types.Type) bool {
	switch t := t.(type) {
	case *types.Signature:
		return carriesEntry(t.Params()) || carriesEntry(t.Results()) || t.Recv() != nil && isEvent(t.Recv().Type())
	case *types.Tuple:
		return slices.ContainsFunc(slices.Collect(t.Variables()), func(v *types.Var) bool { return carriesEntry(v.Type()) })
	case interface{ Elem() types.Type }:
		return carriesEntry(t.Elem())
	}
	return isEvent(t) || isSlog(t, "Attr")
}

// isEvent reports whether t is a struct with a log level, as the kinds of event are.
func isEvent(t types.Type) bool {
	if t == nil {
		return false
	}
	s, ok := t.Underlying().(*types.Struct)
	return ok && slices.ContainsFunc(slices.Collect(s.Fields()), func(f *types.Var) bool { return isSlog(f.Type(), "Level") })
}

func isSlog(t types.Type, name string) bool {
	named, ok := t.(*types.Named)
	return ok && named.Obj().Name() == name && named.Obj().Pkg().Path() == "log/slog"
}
