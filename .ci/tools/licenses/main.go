// Licenses checks that every package linked into starmirror may be shipped in a
// binary, and writes the notices that must go with it.
//
//	licenses -root DIR [-cgo] [-notices FILE] OS/ARCH...
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

func main() {
	root := flag.String("root", ".", "the folder of starmirror's go.mod")
	cgo := flag.Bool("cgo", false, "check a build with cgo")
	notices := flag.String("notices", "", "write the licence texts to this file")
	flag.Parse()
	if err := run(*root, *notices, *cgo, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(root, notices string, cgo bool, targets []string) error {
	if len(targets) == 0 {
		return errors.New("give at least one OS/ARCH")
	}
	var packages []linked
	for _, target := range targets {
		list, err := listPackages(root, target, cgo)
		if err != nil {
			return err
		}
		packages = append(packages, list...)
	}
	s := newSurvey()
	for _, p := range packages {
		if err := s.add(p); err != nil {
			return err
		}
	}
	if len(s.faults) > 0 {
		return errors.New("this build may not be shipped:\n  " + strings.Join(slices.Sorted(maps.Keys(s.faults)), "\n  "))
	}
	fmt.Print(s.summary())
	if notices == "" {
		return nil
	}
	return os.WriteFile(notices, []byte(s.notices()), 0o644)
}

// A linked is a package as "go list" describes it.
type linked struct {
	ImportPath, Dir, Root                     string
	Standard                                  bool
	Module                                    module
	GoFiles, CgoFiles, CFiles, HFiles, SFiles []string
}

type module struct {
	Path, Version, Dir string
	Main               bool
}

func listPackages(root, target string, cgo bool) ([]linked, error) {
	goos, goarch, _ := strings.Cut(target, "/")
	cmd := exec.Command("go", "list", "-deps", "-json", "./cmd/starmirror")
	cmd.Dir, cmd.Stderr = root, os.Stderr
	cmd.Env = append(os.Environ(), "GOOS="+goos, "GOARCH="+goarch, "CGO_ENABLED=0")
	if cgo {
		cmd.Env = append(cmd.Env, "CGO_ENABLED=1")
	}
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("listing the packages for %s: %w", target, err)
	}
	var list []linked
	for in := json.NewDecoder(bytes.NewReader(out)); in.More(); {
		var p linked
		if err := in.Decode(&p); err != nil {
			return nil, err
		}
		switch {
		case p.ImportPath == "runtime":
			// One licence covers the standard library.
			list = append(list, linked{ImportPath: "runtime", Dir: p.Root, Module: module{Path: "Go", Version: "standard library", Dir: filepath.Clean(p.Root)}})
		case !p.Standard && !p.Module.Main:
			list = append(list, p)
		}
	}
	return list, nil
}
