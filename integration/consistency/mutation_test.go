package consistency

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// TestPendingMarkIsNeeded proves that the linearizability test can fail: it
// runs that test on a build in which a write marks nothing as pending.
func TestPendingMarkIsNeeded(t *testing.T) {
	original, err := filepath.Abs("../../internal/version/table.go")
	harness.Must(t, err)
	mutant, overlay := filepath.Join(t.TempDir(), "table.go"), filepath.Join(t.TempDir(), "overlay.json")
	harness.Must(t, os.WriteFile(mutant, withoutPendingMark(t, original), 0o600))
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{original: mutant}})
	harness.Must(t, err)
	harness.Must(t, os.WriteFile(overlay, replacements, 0o600))

	args := []string{"test", "-overlay", overlay, "-vet=off", "-count=1", "-run", "^TestHistoryIsLinearizable$"}
	output, err := exec.CommandContext(t.Context(), "go", append(args, harness.BuildFlags()...)...).CombinedOutput()
	if err == nil || !bytes.Contains(output, []byte(notLinearizable)) {
		t.Fatalf("without the pending mark, want a failure that says %q; got %v:\n%s", notLinearizable, err, output)
	}
}

// withoutPendingMark returns the source at path, changed so that marking a
// slot as pending leaves its version as it was.
func withoutPendingMark(t *testing.T, path string) []byte {
	t.Helper()
	source, err := os.ReadFile(path)
	harness.Must(t, err)
	mark := []byte(".Store(pendingStamp)")
	if n := bytes.Count(source, mark); n != 1 {
		t.Fatalf("%s holds %s %d times, want 1; adapt this test to the code", path, mark, n)
	}
	return bytes.Replace(source, mark, []byte(".Add(0)"), 1)
}
