package compat

import (
	"bytes"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/constant"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/testenv"
)

const module = "github.com/starmirror/starmirror/"

// A source is one of our packages, with its types.
type source struct {
	path  string // within the module
	files []*ast.File
	pkg   *types.Package
	info  *types.Info
}

// loadPackages returns the packages of the command, and every public one.
func loadPackages(t *testing.T) (sources []source) {
	root := testenv.Root(t)
	list := func(args ...string) []byte {
		cmd := exec.Command("go", append([]string{"list"}, args...)...)
		cmd.Dir, cmd.Stderr = root, os.Stderr
		out, err := cmd.Output()
		must(t, err)
		return out
	}
	outer := slices.DeleteFunc(strings.Fields(string(list("-e", "-find", "./..."))), func(path string) bool {
		return strings.Contains(path, "/internal/") || strings.Contains(path, "/examples/")
	})
	out := list(append([]string{"-export", "-deps", "-json=ImportPath,Dir,GoFiles,Export"}, outer...)...)

	fset, exports := token.NewFileSet(), map[string]string{}
	checker := types.Config{Importer: importer.ForCompiler(fset, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })}
	for in := json.NewDecoder(bytes.NewReader(out)); in.More(); {
		var p struct {
			ImportPath, Dir, Export string
			GoFiles                 []string
		}
		must(t, in.Decode(&p))
		exports[p.ImportPath] = p.Export
		path, ours := strings.CutPrefix(p.ImportPath, module)
		if !ours {
			continue
		}
		s := source{path: path, info: &types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Uses: map[*ast.Ident]types.Object{}}}
		for _, name := range p.GoFiles {
			file, err := parser.ParseFile(fset, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
			must(t, err)
			s.files = append(s.files, file)
		}
		var err error
		s.pkg, err = checker.Check(p.ImportPath, fset, s.files, s.info)
		must(t, err)
		sources = append(sources, s)
	}
	return sources
}

// constants returns every string constant in the package's code.
func (s source) constants() []string {
	found := map[string]bool{}
	for _, tv := range s.info.Types {
		if tv.Value != nil && tv.Value.Kind() == constant.String {
			found[constant.StringVal(tv.Value)] = true
		}
	}
	return slices.Collect(maps.Keys(found))
}

// firstArguments returns the string constants that start a call of one of the functions, which go by their full names.
func (s source) firstArguments(functions ...string) (texts []string) {
	for expr := range s.info.Types {
		call, ok := expr.(*ast.CallExpr)
		if !ok || len(call.Args) == 0 {
			continue
		}
		name, ok := call.Fun.(*ast.SelectorExpr)
		if !ok {
			continue
		}
		f, ok := s.info.Uses[name.Sel].(*types.Func)
		if value := s.info.Types[call.Args[0]].Value; ok && value != nil && slices.Contains(functions, f.FullName()) {
			texts = append(texts, constant.StringVal(value))
		}
	}
	return texts
}

func goAPI(t *testing.T, sources []source) (lines []string) {
	for _, s := range sources {
		if strings.HasPrefix(s.path, "internal/") || s.pkg.Name() == "main" {
			continue
		}
		for _, name := range s.pkg.Scope().Names() {
			if !token.IsExported(name) {
				continue
			}
			for _, line := range s.describe(s.pkg.Scope().Lookup(name)) {
				if strings.Contains(line, "internal/") {
					t.Errorf("%s: %s names an internal type", s.path, line)
				}
				lines = append(lines, "go "+s.path+": "+line)
			}
		}
	}
	return lines
}

func (s source) describe(object types.Object) []string {
	name := object.Name()
	switch o := object.(type) {
	case *types.Const:
		return []string{fmt.Sprintf("const %s %s = %s", name, s.spell(o.Type()), o.Val().ExactString())}
	case *types.Var:
		return []string{"var " + name + " " + s.spell(o.Type())}
	case *types.Func:
		return []string{"func " + name + strings.TrimPrefix(s.spell(o.Type()), "func")}
	}
	// A type that has moved to another package, and kept its name here, is listed as before.
	named, ok := types.Unalias(object.Type()).(*types.Named)
	if !ok {
		return []string{"type " + name + " = " + s.spell(types.Unalias(object.Type()))}
	}

	var lines []string
	head := "type " + s.spell(named)
	switch under := named.Underlying().(type) {
	case *types.Struct:
		// A field may be added, so each has a line.
		lines = append(lines, head+" struct")
		for field := range under.Fields() {
			if field.Exported() {
				lines = append(lines, fmt.Sprintf("field %s.%s %s", name, field.Name(), s.spell(field.Type())))
			}
		}
		if types.Comparable(named) && len(lines) > 1 {
			lines = append(lines, head+" is comparable")
		}
	case *types.Interface:
		// A new method would break the implementations, so all are on one line.
		var methods []string
		for m := range under.Methods() {
			methods = append(methods, m.Name()+strings.TrimPrefix(s.spell(m.Type()), "func"))
		}
		return []string{head + " interface { " + strings.Join(methods, "; ") + " }"}
	default:
		lines = append(lines, head+" "+s.spell(under))
	}
	onValue := types.NewMethodSet(named)
	for m := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		receiver := name
		if onValue.Lookup(s.pkg, m.Obj().Name()) == nil {
			receiver = "*" + name
		}
		if m.Obj().Exported() {
			lines = append(lines, fmt.Sprintf("method (%s) %s%s", receiver, m.Obj().Name(), strings.TrimPrefix(s.spell(m.Obj().Type()), "func")))
		}
	}
	return lines
}

func (s source) spell(t types.Type) string {
	text := s.qualify(t)
	for _, name := range s.pkg.Scope().Names() {
		if alias, ok := s.pkg.Scope().Lookup(name).Type().(*types.Alias); ok && alias.Obj().Name() == name {
			text = regexp.MustCompile(regexp.QuoteMeta(s.qualify(types.Unalias(alias)))+`\b`).ReplaceAllString(text, name)
		}
	}
	return text
}

func (s source) qualify(t types.Type) string {
	return types.TypeString(unnamed(t), func(p *types.Package) string {
		if p.Path() == s.pkg.Path() {
			return ""
		}
		return strings.TrimPrefix(p.Path(), module)
	})
}

// unnamed drops the names of parameters, which no caller depends on.
func unnamed(t types.Type) types.Type {
	sig, ok := t.(*types.Signature)
	if !ok || sig.TypeParams().Len() > 0 {
		return t
	}
	strip := func(tuple *types.Tuple) *types.Tuple {
		var vars []*types.Var
		for v := range tuple.Variables() {
			vars = append(vars, types.NewParam(token.NoPos, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(vars...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(sig.Params()), strip(sig.Results()), sig.Variadic())
}
