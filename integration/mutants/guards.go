package main

import (
	_ "embed"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

//go:embed guards.txt
var guardsText string

// switchVariable is the environment variable that names the guard to take out.
const switchVariable = "QUERYCACHE_MUTANT"

// A guard is a condition in the source that keeps some rule from applying where it would be wrong.
type guard struct {
	name, file string
	// The condition stands between before and after, which make its place unique in the file.
	before, condition, after string
	// value is what it is replaced by.
	value bool
}

// parseGuards reads the format that guards.txt describes.
func parseGuards(text string) ([]guard, error) {
	var guards []guard
	var file, name string
	for line := range strings.Lines(text) {
		word, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch word {
		case "", "#":
		case "in":
			file = rest
		case "==":
			name = rest
		case "true", "false":
			before, marked, opened := strings.Cut(strings.TrimSpace(rest), "«")
			condition, after, closed := strings.Cut(marked, "»")
			if !opened || !closed {
				return nil, fmt.Errorf("guards.txt: %q has no condition between « and »", line)
			}
			guards = append(guards, guard{name: name, file: file, before: before, condition: condition, after: after, value: word == "true"})
		default:
			return nil, fmt.Errorf("guards.txt: %q begins with an unknown word", line)
		}
	}
	return guards, nil
}

// withSwitches returns a file's source with each of its guards under a switch.
func withSwitches(source string, guards []guard) (string, error) {
	insertions := map[int]string{}
	for _, g := range guards {
		place := g.before + g.condition + g.after
		if count := strings.Count(source, place); count != 1 {
			return "", fmt.Errorf("%s has %q %d times, and not once: bring guards.txt up to date", g.file, place, count)
		}
		start := strings.Index(source, place) + len(g.before)
		if g.value {
			insertions[start] += fmt.Sprintf("(mutant == %q || (", g.name)
		} else {
			insertions[start] += fmt.Sprintf("(mutant != %q && (", g.name)
		}
		end := start + len(g.condition)
		insertions[end] = "))" + insertions[end]
	}
	for _, offset := range slices.Backward(slices.Sorted(maps.Keys(insertions))) {
		source = source[:offset] + insertions[offset] + source[offset:]
	}
	return source, nil
}

// writeOverlay writes the changed files into a folder, and returns the file to give to "go -overlay".
func writeOverlay(root string, guards []guard, folder string) (string, error) {
	root, err := filepath.Abs(root)
	if err != nil {
		return "", err
	}
	byFile := map[string][]guard{}
	for _, g := range guards {
		path := filepath.Join(root, g.file)
		byFile[path] = append(byFile[path], g)
	}
	sources := map[string]string{}
	for path, ofFile := range byFile {
		source, err := os.ReadFile(path)
		if err != nil {
			return "", err
		}
		sources[path], err = withSwitches(string(source), ofFile)
		if err != nil {
			return "", err
		}
		dir := filepath.Dir(path)
		sources[filepath.Join(dir, "mutant.go")] = fmt.Sprintf("package %s\nimport \"os\"\nvar mutant = os.Getenv(%q)\n", filepath.Base(dir), switchVariable)
	}

	replace := map[string]string{}
	for path, source := range sources {
		replace[path] = filepath.Join(folder, fmt.Sprint(len(replace), ".go"))
		if err := os.WriteFile(replace[path], []byte(source), 0o600); err != nil {
			return "", err
		}
	}
	text, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return "", err
	}
	overlay := filepath.Join(folder, "overlay.json")
	return overlay, os.WriteFile(overlay, text, 0o600)
}
