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

// A write marks its changes as pending, or its tables' slots if it is taken for a write of whole
// tables. TestHistoryIsLinearizable relies on the first, and this test on the second.
func TestHistoryIsLinearizablePerTable(t *testing.T) {
	h := &history{t: t, pool: harness.NewDatabase(t, registerTables).Wrapped(perTableConfig())}
	h.readAround("UPDATE", func() { h.write(harness.WriteStyles["Exec"], 0) })
	h.readAround("commit", func() { h.transact(true) })
	h.runRandomClient(0, 300)
	h.check(registerModel, registerReads)
}

// TestPendingMarkIsNeeded proves that the linearizability tests can fail: it
// runs them on a build in which a write marks nothing as pending.
func TestPendingMarkIsNeeded(t *testing.T) {
	original, err := filepath.Abs("../../internal/version/table.go")
	harness.Must(t, err)
	mutant, overlay := filepath.Join(t.TempDir(), "table.go"), filepath.Join(t.TempDir(), "overlay.json")
	harness.Must(t, os.WriteFile(mutant, withoutPendingMark(t, original), 0o600))
	replacements, err := json.Marshal(map[string]any{"Replace": map[string]string{original: mutant}})
	harness.Must(t, err)
	harness.Must(t, os.WriteFile(overlay, replacements, 0o600))

	args := []string{"test", "-overlay", overlay, "-vet=off", "-count=1", "-run", "^TestHistoryIsLinearizable(PerTable)?$"}
	output, err := exec.CommandContext(t.Context(), "go", append(args, harness.BuildFlags()...)...).CombinedOutput()
	if err == nil || bytes.Count(output, []byte(notLinearizable)) != 2 {
		t.Fatalf("without the pending mark, want two failures that say %q; got %v:\n%s", notLinearizable, err, output)
	}
}

// withoutPendingMark returns the source at path, changed so that marking a
// slot or a change as pending has no effect on readers.
func withoutPendingMark(t *testing.T, path string) []byte {
	t.Helper()
	source, err := os.ReadFile(path)
	harness.Must(t, err)
	for mark, without := range map[string]string{
		".Store(pendingStamp)":          ".Add(0)",
		"withPending(changes, m.stamp)": "withPending(nil, m.stamp)",
	} {
		if n := bytes.Count(source, []byte(mark)); n != 1 {
			t.Fatalf("%s holds %s %d times, want 1; adapt this test to the code", path, mark, n)
		}
		source = bytes.Replace(source, []byte(mark), []byte(without), 1)
	}
	return source
}
