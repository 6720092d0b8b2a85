package compat

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

const (
	rootModule = "github.com/querycache/querycache"
	// programModule is the import path of testdata, so that its imports hold in a copy too.
	programModule = rootModule + "/integration/compat/testdata"
)

// A build is testdata/instance compiled against one version of querycache.
type build struct {
	name string
	// program is the path of an executable. It is empty for the checkout.
	program string
}

// checkout runs in the test's own process. That way "go test" knows that the outcome depends on
// the checkout's code, and does not repeat a cached pass after that code has changed.
var checkout = build{name: "checkout"}

// inBothDirections runs a test for each release, with the release first and with the checkout first.
func inBothDirections(t *testing.T, test func(t *testing.T, first, second build)) {
	for _, release := range releases {
		for _, pair := range [][2]build{{release, checkout}, {checkout, release}} {
			first, second := pair[0], pair[1]
			t.Run(first.name+" to "+second.name, func(t *testing.T) {
				t.Parallel()
				test(t, first, second)
			})
		}
	}
}

// buildReleases builds testdata/program against each release, somewhere under dir.
func buildReleases(dir string) ([]build, error) {
	// "go test" repeats a cached pass unless a file that this process has opened changes.
	// It does not see what the script opens.
	if _, err := os.ReadFile("releases.txt"); err != nil {
		return nil, err
	}
	sources, err := run(".", "sh", "../../scripts/released.sh")
	if err != nil {
		return nil, err
	}
	var builds []build
	for source := range strings.SplitSeq(sources, "\n") {
		commit := filepath.Base(source)
		program, err := buildProgram(filepath.Join(dir, commit), source)
		if err != nil {
			return nil, fmt.Errorf("building against release %s: %w", commit, err)
		}
		builds = append(builds, build{name: commit[:7], program: program})
	}
	return builds, nil
}

// buildProgram makes dir a module that requires the release in source, and builds the program there.
func buildProgram(dir, source string) (program string, err error) {
	if err := os.CopyFS(dir, os.DirFS("testdata")); err != nil {
		return "", err
	}
	// Starting from the release's own files gives it the dependencies that it was released with.
	for _, name := range []string{"go.mod", "go.sum"} {
		content, err := os.ReadFile(filepath.Join(source, name))
		if err != nil {
			return "", err
		}
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			return "", err
		}
	}
	_, err = run(dir, "go", "mod", "edit", "-module="+programModule, "-require="+rootModule+"@v0.0.0", "-replace="+rootModule+"="+source)
	if err != nil {
		return "", err
	}

	program = filepath.Join(dir, "program.exe")
	args := slices.Concat([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", program}, ownBuildFlags(), []string{"./program"})
	_, err = run(dir, "go", args...)
	return program, err
}

// ownBuildFlags returns the flags that the test binary was compiled with. Under any others the
// build cache would not have the dependencies, and the parser's C takes minutes to compile.
// Settings such as CGO_CFLAGS are inherited with the environment.
func ownBuildFlags() []string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return nil
	}
	var flags []string
	for _, setting := range info.Settings {
		switch setting.Key {
		case "-race", "-msan", "-asan", "-tags", "-gcflags", "-asmflags", "-trimpath":
			flags = append(flags, setting.Key+"="+setting.Value)
		}
	}
	return flags
}

// run returns what a command prints, or an error with its complaints.
func run(dir, name string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Dir = dir
	cmd.Stderr = &stderr
	// A workspace would put the checkout's code in the place of a release's.
	cmd.Env = append(cmd.Environ(), "GOWORK=off")
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(stdout)), nil
}
