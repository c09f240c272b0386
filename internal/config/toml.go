package config

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

const backslashAdvice = `in double quotes a backslash starts an escape: write a Windows path in single quotes, as 'C:\data', or with forward slashes`

// parseTOML returns the values of each key in text, which came from the named file.
// It reads the syntax tree, since decoding into a struct loses the line numbers.
func parseTOML(name, text string, table []setting) (map[string][]input, error) {
	var (
		p      unstable.Parser
		values = map[string][]input{}
		seen   = map[string]int{}
		lines  = lineCounter{text: text}
	)
	p.Reset([]byte(text))
	for p.NextExpression() {
		expr := p.Expression()
		var parts []string
		line := 0
		for it := expr.Key(); it.Next(); {
			parts = append(parts, string(it.Node().Data))
			line = lines.at(it.Node().Raw.Offset)
		}
		key := strings.Join(parts, ".")
		if expr.Kind != unstable.KeyValue {
			return nil, fmt.Errorf("%s:%d: this file has no sections: remove the heading %s", name, line, quote("["+key+"]"))
		}
		s, err := findKey(table, key)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, line, err)
		}
		if first, ok := seen[key]; ok {
			return nil, fmt.Errorf("%s:%d: %s is already set on line %d", name, line, key, first)
		}
		seen[key] = line

		nodes := []*unstable.Node{expr.Value()}
		if expr.Value().Kind == unstable.Array && s.listKey != "" {
			nodes = nil
			for it := expr.Value().Children(); it.Next(); {
				nodes = append(nodes, it.Node())
			}
		}
		for _, n := range nodes {
			value := string(n.Data)
			switch n.Kind {
			case unstable.Array, unstable.InlineTable:
				return nil, fmt.Errorf("%s:%d: %s: expected a single value here, not a list or a table", name, line, key)
			case unstable.Integer, unstable.Float:
				value = strings.ReplaceAll(value, "_", "")
			case unstable.String:
				line = lines.at(n.Raw.Offset)
				// "D:\temp" is valid TOML with a tab in it, and "logs\new\t" would lose its end to trimming.
				if s.listKey == "" && strings.ContainsAny(value, "\b\t\n\f\r\x1b") && strings.Contains(string(p.Raw(n.Raw)), `\`) {
					return nil, fmt.Errorf("%s:%d: %s: %s", name, line, key, backslashAdvice)
				}
			}
			values[key] = append(values[key], input{value, fmt.Sprintf("%s:%d: %s", name, line, key)})
		}
	}
	if p.Error() != nil {
		return nil, syntaxError(name, text, p.Error())
	}
	return values, nil
}

// A lineCounter turns rising offsets into line numbers in one pass over the text.
type lineCounter struct {
	text           string
	offset, breaks int
}

func (c *lineCounter) at(offset uint32) int {
	if end := int(offset); end > c.offset {
		c.breaks += strings.Count(c.text[c.offset:end], "\n")
		c.offset = end
	}
	return c.breaks + 1
}

func findKey(table []setting, key string) (setting, error) {
	if i := slices.IndexFunc(table, func(s setting) bool { return s.key() == key }); i >= 0 {
		if s := table[i]; s.reach != anywhere {
			return setting{}, fmt.Errorf("%s cannot be set in this file: use the flag --%s", key, s.name)
		}
		return table[i], nil
	}
	typed := strings.TrimPrefix(strings.ToLower(key[:min(len(key), 100)]), "starmirror_")
	nearest, best := "", math.MaxInt
	for _, s := range table {
		// Weigh by length, or every short typo is nearest to "all".
		d := 1000 * levenshtein.ComputeDistance(typed, s.key()) / max(len(typed), len(s.key()))
		if s.reach == anywhere && d < best {
			nearest, best = s.key(), d
		}
	}
	return setting{}, fmt.Errorf("unknown key %s: the nearest known key is %q", quote(key), nearest)
}

// slips are the usual ways to break a line of TOML. The advice never repeats the line, which may hold the token.
var slips = []struct {
	line   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`^[^#]*` + undecodable), "the line " + errNotUTF8.Error()},
	{regexp.MustCompile(`^[^#"']*[“”„‘’«»]`), `the line has curly quotes: use straight ones (")`},
	{regexp.MustCompile(`^[^#'"]*"[^"]*\\`), backslashAdvice},
	{regexp.MustCompile(`^[^#"']*[\p{Cf}\x{a0}\x{2000}-\x{200a}\x{202f}\x{3000}]`), "the line has a no-break space or an invisible character: type it again"},
	{regexp.MustCompile("^```"), "the line is a Markdown fence: remove it"},
	{regexp.MustCompile(`^(;|//)`), "a comment starts with #"},
	{regexp.MustCompile(`^(--[\w-]+|[\w-]+:)(\s|=|$)`), "write a setting as key = value"},
	{regexp.MustCompile(`^\w+\s*=\s*(#|$)`), "the value is missing"},
	{regexp.MustCompile(`^\w+\s*=\s*(?i:true|false|yes|no|on|off)\s*(#|$)`), "write true or false, in lower case"},
	{regexp.MustCompile(`^\w+\s*=\s*[\d.]+,[\d,.]+\s*(#|$)`), "write the number without a comma, as in 1500 or 1.5"},
	{regexp.MustCompile(`^\w+\s*=\s*\[?\s*[^"'\s\[\]]`), `put the value in double quotes: only plain numbers, true and false go without`},
}

func syntaxError(name, text string, cause error) error {
	// The parser's error has no position, but the decoder's has.
	var located *toml.DecodeError
	if !errors.As(toml.Unmarshal([]byte(text), &struct{}{}), &located) {
		return fmt.Errorf("%s: not valid TOML: %w", name, cause)
	}
	number, _ := located.Position()
	if lines := strings.Split(text, "\n"); number <= len(lines) {
		for _, slip := range slips {
			if slip.line.MatchString(lines[number-1]) {
				return fmt.Errorf("%s:%d: %s", name, number, slip.advice)
			}
		}
	}
	return fmt.Errorf("%s:%d: not valid TOML: %w", name, number, cause)
}
