package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

func TestSurvey(t *testing.T) {
	text, err := os.ReadFile("../../../LICENSE")
	if err != nil {
		t.Fatal(err)
	}
	mit := string(text)
	const (
		code = "package p\n"
		gpl  = "This program is free software: you can redistribute it and/or modify it under the terms of the GNU General Public License " +
			"as published by the Free Software Foundation, either version 3 of the License, or (at your option) any later version.\n"
		header = "// Under the terms of the GNU Lesser General Public License.\n\n"
		moz    = "This Source Code Form is subject to the terms of the Mozilla Public License, v. 2.0. " +
			"If a copy of the MPL was not distributed with this file, You can obtain one at http://mozilla.org/MPL/2.0/.\n"
	)
	for name, c := range map[string]struct {
		files         map[string]string
		fault, notice string
	}{
		"the module's licence": {files: map[string]string{"LICENSE": mit, "p/p.go": code}, notice: "Permission is hereby"},
		"a notice is shipped":  {files: map[string]string{"LICENSE": mit, "NOTICE": "Credit us.", "p/p.go": code}, notice: "Credit us."},
		"the nearest counts":   {files: map[string]string{"COPYING": gpl, "p/LICENSE": mit, "p/p.go": code}, notice: "--- p/LICENSE"},
		"only in a header":     {files: map[string]string{"p/p.go": "/*\n" + mit + "*/\n" + code}, notice: "Permission is hereby"},
		"MPL names the source": {files: map[string]string{"LICENSE": moz, "p/p.go": code}, notice: "example.com/m@v1.0.0"},
		"GPL":                  {files: map[string]string{"COPYING": gpl, "p/p.go": code}, fault: "is under GPL"},
		"a GNU header":         {files: map[string]string{"LICENSE": mit, "p/p.go": header + code}, fault: "names a GNU licence"},
		"unknown terms":        {files: map[string]string{"LICENSE": "All rights reserved.", "p/p.go": code}, fault: "no licence"},
		"none":                 {files: map[string]string{"p/p.go": code}, fault: "no licence"},
	} {
		t.Run(name, func(t *testing.T) {
			dir, files := t.TempDir(), fstest.MapFS{}
			for path, text := range c.files {
				files[path] = &fstest.MapFile{Data: []byte(text)}
			}
			if err := os.CopyFS(dir, files); err != nil {
				t.Fatal(err)
			}
			s := newSurvey()
			p := linked{Dir: filepath.Join(dir, "p"), GoFiles: []string{"p.go"}, Module: module{Path: "example.com/m", Version: "v1.0.0", Dir: dir}}
			if err := s.add(p); err != nil {
				t.Fatal(err)
			}
			if (len(s.faults) > 0) != (c.fault != "") || !strings.Contains(fmt.Sprint(s.faults), c.fault) {
				t.Errorf("the faults are %v, want %q", s.faults, c.fault)
			}
			if !strings.Contains(s.notices(), c.notice) {
				t.Errorf("the notices lack %q:\n%s", c.notice, s.notices())
			}
		})
	}
}
