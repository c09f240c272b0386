package main

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/google/licensecheck"
)

// mpl allows a binary under any licence, if its users are told where to get the source of the covered files.
const mpl = "MPL-2.0"

// allowed asks for no more than the notices give.
var allowed = []string{"Apache-2.0", "BSD-1-Clause", "BSD-2-Clause", "BSD-3-Clause", "BSD-Source-Code", "CC0-1.0", "ISC", "MIT", "Unlicense", mpl}

var (
	licenceName = regexp.MustCompile(`(?i)^([a-z]+_)?(licen[cs]e|copying|unlicense)([-._].*)?$`)
	noticeName  = regexp.MustCompile(`(?i)^(notice|patents)(\.(txt|md))?$`)
	gnuHeader   = regexp.MustCompile(`(?i)GNU (Lesser |Library |Affero )?General Public|SPDX-License-Identifier: *[AL]?GPL`)
)

// A survey goes by package and not by module, since a folder may have a licence of its own.
type survey struct {
	// texts has what to ship, by module and by file.
	texts  map[module]map[string]string
	ids    map[module][]string
	faults map[string]bool
	scans  map[string][]string
}

func newSurvey() *survey {
	return &survey{texts: map[module]map[string]string{}, ids: map[module][]string{}, faults: map[string]bool{}, scans: map[string][]string{}}
}

func (s *survey) add(p linked) error {
	fault := func(format string, args ...any) { s.faults[p.ImportPath+": "+fmt.Sprintf(format, args...)] = true }
	if s.texts[p.Module] == nil {
		s.texts[p.Module] = map[string]string{}
	}
	var ids []string
	keep := func(path, text string) {
		name, _ := filepath.Rel(p.Module.Dir, path)
		s.texts[p.Module][filepath.ToSlash(name)] = text
	}

	licences, notices, err := licenceFiles(p)
	if err != nil {
		return err
	}
	for _, path := range slices.Concat(licences, notices) {
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		keep(path, string(text))
		if slices.Contains(licences, path) {
			ids = append(ids, s.classify(string(text))...)
		}
	}
	for _, name := range slices.Concat(p.GoFiles, p.CgoFiles, p.CFiles, p.HFiles, p.SFiles) {
		path := filepath.Join(p.Dir, name)
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		header, _, _ := strings.Cut(string(text[:min(len(text), 4096)]), "\npackage ")
		if gnuHeader.MatchString(header) {
			fault("the header of %s names a GNU licence", name)
		}
		if len(licences) == 0 {
			if found := s.classify(header); len(found) > 0 {
				keep(path, header)
				ids = append(ids, found...)
			}
		}
	}

	if len(ids) == 0 {
		fault("has no licence that is recognised")
	}
	for _, id := range ids {
		if !slices.Contains(allowed, id) {
			fault("is under %s", id)
		} else if !slices.Contains(s.ids[p.Module], id) {
			s.ids[p.Module] = append(s.ids[p.Module], id)
		}
	}
	return nil
}

// licenceFiles returns the licences nearest above a package, and every notice above it.
func licenceFiles(p linked) (licences, notices []string, err error) {
	isLicence := func(e fs.DirEntry) bool {
		return !e.IsDir() && licenceName.MatchString(e.Name()) && filepath.Ext(e.Name()) != ".go"
	}
	for dir := p.Dir; len(dir) >= len(p.Module.Dir); dir = filepath.Dir(dir) {
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, nil, err
		}
		nearest := len(licences) == 0
		for _, e := range entries {
			if nearest && isLicence(e) {
				licences = append(licences, filepath.Join(dir, e.Name()))
			} else if noticeName.MatchString(e.Name()) {
				notices = append(notices, filepath.Join(dir, e.Name()))
			}
		}
	}
	if len(p.CgoFiles) == 0 {
		return licences, notices, nil
	}
	// C code is included from folders below, which "go list" does not show.
	err = filepath.WalkDir(p.Dir, func(path string, e fs.DirEntry, err error) error {
		if err == nil && isLicence(e) && !slices.Contains(licences, path) {
			licences = append(licences, path)
		}
		return err
	})
	return licences, notices, err
}

func (s *survey) classify(text string) []string {
	ids, ok := s.scans[text]
	if !ok {
		for _, match := range licensecheck.Scan([]byte(text)).Match {
			ids = append(ids, match.ID)
		}
		s.scans[text] = ids
	}
	return ids
}

func (s *survey) modules() []module {
	return slices.SortedFunc(maps.Keys(s.texts), func(a, b module) int { return strings.Compare(a.Path, b.Path) })
}

func (s *survey) summary() string {
	var out strings.Builder
	counts := map[string]int{}
	for _, m := range s.modules() {
		for _, id := range s.ids[m] {
			counts[id]++
		}
		if slices.Contains(s.ids[m], mpl) {
			fmt.Fprintf(&out, "%s is under %s: the notices say where its source is\n", m.Path, mpl)
		}
	}
	fmt.Fprintf(&out, "%d modules may be shipped:", len(s.texts))
	for _, id := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&out, " %s (%d)", id, counts[id])
	}
	return out.String() + "\n"
}

func (s *survey) notices() string {
	var out strings.Builder
	out.WriteString("The starmirror binary contains the following software, unchanged.\n")
	for _, m := range s.modules() {
		rule := strings.Repeat("=", 80)
		fmt.Fprintf(&out, "\n%s\n%s %s\n%s\n", rule, m.Path, m.Version, rule)
		if slices.Contains(s.ids[m], mpl) {
			fmt.Fprintf(&out, "\nIts source is available under %s. To get it, run: go mod download -json %s@%s\n", mpl, m.Path, m.Version)
		}
		for _, name := range slices.Sorted(maps.Keys(s.texts[m])) {
			fmt.Fprintf(&out, "\n--- %s\n\n%s\n", name, strings.TrimRight(s.texts[m][name], "\r\n"))
		}
	}
	return out.String()
}
