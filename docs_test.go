package querycache_test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// Every Go snippet in the manual must stand, word for word, in an example that is compiled.
func TestSnippetsAreCompiled(t *testing.T) {
	var examples strings.Builder
	pages := map[string]string{}
	err := filepath.WalkDir(".", func(path string, entry fs.DirEntry, err error) error {
		isPage, isExample := strings.HasSuffix(path, ".md"), strings.HasSuffix(path, ".go") && strings.Contains(path, "example")
		if err != nil || !isPage && !isExample {
			return err
		}
		text, err := os.ReadFile(path)
		if isPage {
			pages[path] = string(text)
		} else {
			examples.Write(text)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	words := func(code string) string { return strings.Join(strings.Fields(code), " ") }
	compiled, snippets := words(examples.String()), 0
	for path, page := range pages {
		for _, match := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(page, -1) {
			if snippets++; !strings.Contains(compiled, words(match[1])) {
				t.Errorf("%s has a snippet that is in no example:\n%s", path, match[1])
			}
		}
	}
	if snippets == 0 {
		t.Error("found no snippets")
	}
}
