//go:build unix

package testserver

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// crashEnv makes TestPanicLeavesNoFiles act as the process that panics.
const crashEnv = "QUERYCACHE_TEST_CRASH"

func TestPanicLeavesNoFiles(t *testing.T) {
	const marker = "directories:"
	if os.Getenv(crashEnv) != "" {
		postgres, err := StartPostgres()
		must(t, err)
		redis, err := StartRedis()
		must(t, err)
		template, err := templateFor(postgres.bin, postgres.owner)
		must(t, err)
		fmt.Println(marker + strings.Join([]string{postgres.dir, redis.dir, template.dir}, "\t"))
		panic("on purpose")
	}

	t.Parallel()
	self, err := os.Executable()
	must(t, err)
	cmd := exec.CommandContext(t.Context(), self, "-test.run=^TestPanicLeavesNoFiles$")
	cmd.Env = append(cmd.Environ(), crashEnv+"=1")
	output, err := cmd.CombinedOutput() // waits for the cleanup too, which shares the output
	_, listing, found := strings.Cut(string(output), marker)
	if err == nil || !found {
		t.Fatalf("the process ended with %v, want a panic after its servers had started:\n%s", err, output)
	}
	dirs, _, _ := strings.Cut(listing, "\n")
	for dir := range strings.SplitSeq(dirs, "\t") {
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("looking for %s gave %v, want it to be gone", dir, err)
		}
	}
}
