package install

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/mod/module"
	modzip "golang.org/x/mod/zip"

	"github.com/querycache/querycache/integration/harness"
)

const modulePath = "github.com/querycache/querycache"

// TestInstall gets the module as a user would, into a module cache of its own, and builds and
// runs a program with what arrived.
func TestInstall(t *testing.T) {
	if _, err := exec.LookPath("git"); err != nil {
		t.Fatal("git is not on the PATH; run scripts/install.sh to install it")
	}
	checkout := workDir{t: t, path: "../.."}
	repository := repositoryOf(checkout)

	// The dependencies come from the ordinary module cache, which can serve as a proxy.
	checkout.run("go", "mod", "download")
	dependencies := fileURL(filepath.Join(checkout.run("go", "env", "GOMODCACHE"), "cache", "download"))
	isolated := []string{"GOMODCACHE=" + t.TempDir(), "GOFLAGS=-modcacherw", "GOSUMDB=off", "GONOPROXY=", "GOPRIVATE=", "GOVCS=*:git"}
	stage := newStage(t, checkout)

	t.Run("module zip", func(t *testing.T) {
		const version = "v0.1.0"
		checkInstall(t, stage, version, slices.Concat(isolated, []string{
			"GOPROXY=" + proxyOf(t, repository, version) + "," + dependencies,
		}))
	})
	t.Run("git URL", func(t *testing.T) {
		checkInstall(t, stage, "main", slices.Concat(isolated, localGit, []string{
			"GOPROXY=" + dependencies,
			"GOPRIVATE=" + modulePath,
			"GIT_CONFIG_COUNT=1",
			"GIT_CONFIG_KEY_0=url." + fileURL(repository) + ".insteadOf",
			"GIT_CONFIG_VALUE_0=https://" + modulePath,
		}))
	})
}

// newStage returns an empty directory that is removed when the test ends. The build cache knows a
// package by its directory, so the name is the same in each run, and an unchanged module is not
// compiled again. If another run has that name, any name will do.
func newStage(t *testing.T, checkout workDir) string {
	root, err := filepath.Abs(checkout.path)
	harness.Must(t, err)
	stage := filepath.Join(os.TempDir(), fmt.Sprintf("querycache-install-%x", xxhash.Sum64String(root)))
	if err := os.Mkdir(stage, 0o700); err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { harness.Must(t, os.RemoveAll(stage)) })
	return stage
}

// localGit keeps git off the network, and from the settings of whoever runs the test.
var localGit = []string{"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_NOSYSTEM=1", "GIT_CONFIG_GLOBAL=" + os.DevNull}

// checkInstall empties stage, and builds the program there with the given version of the module.
func checkInstall(t *testing.T, stage, version string, env []string) {
	for _, name := range []string{"program", "module"} {
		harness.Must(t, os.RemoveAll(filepath.Join(stage, name)))
	}
	program := workDir{t: t, path: filepath.Join(stage, "program")}
	harness.Must(t, os.CopyFS(program.path, os.DirFS(filepath.Join("testdata", "program"))))
	getter := workDir{t, program.path, env}
	getter.run("go", "mod", "init", "example.com/program")
	getter.run("go", "get", modulePath+"@"+version)
	getter.run("go", "get", ".")
	arrived := getter.run("go", "list", "-m", "-f", "{{.Dir}}", modulePath)

	// The build takes only this module from the new module cache, and so is spared minutes of
	// compiling the parser's C again in a new directory. It takes it by way of the stage, so that
	// equal files are compiled once for both ways of getting them.
	harness.Must(t, os.CopyFS(filepath.Join(stage, "module"), os.DirFS(arrived)))
	program.run("go", "mod", "edit", "-replace", modulePath+"=../module")
	program.run("go", slices.Concat([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", "program.exe"}, harness.BuildFlags())...)

	got := program.run(filepath.Join(program.path, "program.exe"), harness.NewDatabase(t).DSN())
	if want := "one: misses=1 hits=0\none: misses=1 hits=1\nuno: misses=2 hits=1"; got != want {
		t.Errorf("the program printed\n%s\nwant\n%s", got, want)
	}
}

// repositoryOf commits the checkout's files, as they are now, to a new repository.
func repositoryOf(checkout workDir) (path string) {
	t := checkout.t
	repository := workDir{t, t.TempDir(), localGit}
	for name := range strings.SplitSeq(checkout.run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"), "\x00") {
		if name == "" {
			continue
		}
		content, err := os.ReadFile(filepath.Join(checkout.path, name))
		if !errors.Is(err, fs.ErrNotExist) { // deleted since the last commit
			harness.Must(t, err)
			writeNewFile(t, filepath.Join(repository.path, name), content)
		}
	}
	repository.run("git", "init", "--quiet", "--initial-branch=main")
	repository.run("git", "add", ".")
	repository.run("git", "-c", "user.name=Test", "-c", "user.email=test@example.com", "commit", "--quiet", "--message=Snapshot")
	return repository.path
}

// proxyOf returns the URL of a module proxy that has the module in dir at one version.
func proxyOf(t *testing.T, dir, version string) string {
	var archive bytes.Buffer
	harness.Must(t, modzip.CreateFromDir(&archive, module.Version{Path: modulePath, Version: version}, dir))
	goMod, err := os.ReadFile(filepath.Join(dir, "go.mod"))
	harness.Must(t, err)
	root := t.TempDir()
	for name, content := range map[string][]byte{
		"list":            []byte(version + "\n"),
		version + ".info": []byte(`{"Version": "` + version + `"}`),
		version + ".mod":  goMod,
		version + ".zip":  archive.Bytes(),
	} {
		writeNewFile(t, filepath.Join(root, modulePath, "@v", name), content)
	}
	return fileURL(root)
}

func writeNewFile(t *testing.T, path string, content []byte) {
	t.Helper()
	harness.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	harness.Must(t, os.WriteFile(path, content, 0o644))
}

func fileURL(path string) string {
	return (&url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/")}).String()
}

// A workDir is where programs run, with more in their environment.
type workDir struct {
	t    *testing.T
	path string
	env  []string
}

// run returns what a program prints, and fails the test if the program fails.
func (d workDir) run(program string, args ...string) string {
	d.t.Helper()
	cmd := exec.CommandContext(d.t.Context(), program, args...)
	var stderr strings.Builder
	cmd.Dir, cmd.Stderr = d.path, &stderr
	// Under a git hook, these would lead every git command to the checkout's repository.
	inherited := slices.DeleteFunc(cmd.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return name == "GIT_DIR" || name == "GIT_INDEX_FILE" || name == "GIT_WORK_TREE"
	})
	cmd.Env = slices.Concat(inherited, []string{"GOWORK=off"}, d.env)
	out, err := cmd.Output()
	if err != nil {
		d.t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}
