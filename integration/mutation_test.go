package integration

import (
	"bytes"
	"encoding/json"
	"go/ast"
	"go/format"
	"go/parser"
	"go/token"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"
)

// TestPendingMarkIsNeeded proves that the linearizability test can fail: it
// runs that test on a build in which a write marks nothing as pending.
func TestPendingMarkIsNeeded(t *testing.T) {
	original, err := filepath.Abs("../internal/version/table.go")
	must(t, err)
	mutant, overlay := filepath.Join(t.TempDir(), "table.go"), filepath.Join(t.TempDir(), "overlay.json")
	must(t, os.WriteFile(mutant, withoutPendingMark(t, original), 0o600))
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{original: mutant}})
	must(t, err)
	must(t, os.WriteFile(overlay, replacements, 0o600))

	args := []string{"test", "-overlay", overlay, "-vet=off", "-count=1", "-run", "^TestHistoryIsLinearizable$"}
	output, err := exec.CommandContext(t.Context(), "go", append(args, ownBuildFlags()...)...).CombinedOutput()
	if err == nil || !bytes.Contains(output, []byte(notLinearizable)) {
		t.Fatalf("without the pending mark, want a failure that says %q; got %v:\n%s", notLinearizable, err, output)
	}
}

// ownBuildFlags returns the flags that let another build reuse this one's
// compiled packages. The parser alone takes minutes.
func ownBuildFlags() (flags []string) {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "-race" || setting.Key == "-tags" {
				flags = append(flags, setting.Key+"="+setting.Value)
			}
		}
	}
	return flags
}

// withoutPendingMark returns the source at path, with the one call in Hold
// that stores pending into a slot turned into dead code.
func withoutPendingMark(t *testing.T, path string) []byte {
	t.Helper()
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, path, nil, parser.ParseComments)
	must(t, err)

	disabled := 0
	for _, decl := range file.Decls {
		hold, ok := decl.(*ast.FuncDecl)
		if !ok || hold.Name.Name != "Hold" {
			continue
		}
		for _, block := range blocksOf(hold) {
			for i, statement := range block.List {
				if storesPending(statement) {
					block.List[i] = &ast.IfStmt{Cond: ast.NewIdent("false"), Body: &ast.BlockStmt{List: []ast.Stmt{statement}}}
					disabled++
				}
			}
		}
	}
	if disabled != 1 {
		t.Fatalf("Hold in %s stores pending in %d places, want 1; adapt this test to the code", path, disabled)
	}

	var source bytes.Buffer
	must(t, format.Node(&source, files, file))
	return source.Bytes()
}

func blocksOf(root ast.Node) (blocks []*ast.BlockStmt) {
	for node := range ast.Preorder(root) {
		if block, ok := node.(*ast.BlockStmt); ok {
			blocks = append(blocks, block)
		}
	}
	return blocks
}

func storesPending(statement ast.Stmt) bool {
	_, isCall := statement.(*ast.ExprStmt)
	return isCall && slices.ContainsFunc(slices.Collect(ast.Preorder(statement)), func(node ast.Node) bool {
		name, ok := node.(*ast.Ident)
		return ok && name.Name == "pending"
	})
}
