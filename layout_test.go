package querycache_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/querycache/querycache"

// importsByPackage returns all that each package of the module imports, directly or not.
func importsByPackage(t *testing.T) map[string][]string {
	t.Helper()
	list := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} {{join .Deps " "}}`, "./...")
	list.Stderr = t.Output()
	output, err := list.Output()
	if err != nil {
		t.Fatalf("go list: %v", err)
	}
	imports := map[string][]string{}
	for line := range strings.Lines(string(output)) {
		paths := strings.Fields(line)
		imports[paths[0]] = paths[1:]
	}
	return imports
}

// matches reports whether an import path is the pattern or, if that ends in "/...", under it.
func matches(pattern, path string) bool {
	folder, wildcard := strings.CutSuffix(pattern, "/...")
	return path == folder || wildcard && strings.HasPrefix(path, folder+"/")
}

// These are the rules on imports that docs/architecture.md states.
func TestPackagesKeepToTheirLayers(t *testing.T) {
	const internal = module + "/internal/"
	rules := []struct {
		packages string
		mustNot  []string
	}{
		{internal + "...", []string{module}},
		{module + "/providers/...", []string{module}},
		{module, []string{"github.com/redis/...", "go.opentelemetry.io/...", "net/http"}},
		{internal + "tiers", []string{"database/sql/...", "github.com/jackc/...", internal + "analysis"}},
		{internal + "sqlwrap", []string{internal + "analysis", internal + "catalog", internal + "tiers", internal + "version"}},
	}
	imports := importsByPackage(t)
	for _, rule := range rules {
		checked := 0
		for path, imported := range imports {
			if !matches(rule.packages, path) {
				continue
			}
			checked++
			for _, forbidden := range rule.mustNot {
				if slices.ContainsFunc(imported, func(i string) bool { return matches(forbidden, i) }) {
					t.Errorf("%s imports %s", path, forbidden)
				}
			}
		}
		if checked == 0 {
			t.Errorf("no package matches %s", rule.packages)
		}
	}
}
