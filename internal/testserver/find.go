package testserver

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
)

// postgresBinEnv names the variable that selects a PostgreSQL installation.
const postgresBinEnv = "QUERYCACHE_PG_BIN"

// postgresPlaces lists where packages put servers that are not on the PATH.
// scripts/install.sh looks in the same places.
var postgresPlaces = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
}

// findPostgres returns a directory that holds initdb, postgres and pg_ctl.
func findPostgres() (string, error) {
	chosen := os.Getenv(postgresBinEnv)
	if chosen != "" {
		if !holdsPostgres(chosen) {
			return "", fmt.Errorf("testserver: %s=%s lacks initdb, postgres or pg_ctl; correct or unset it", postgresBinEnv, chosen)
		}
		return filepath.Abs(chosen)
	}
	for _, dir := range postgresCandidates() {
		if holdsPostgres(dir) {
			return dir, nil
		}
	}
	return "", fmt.Errorf("testserver: no PostgreSQL server found; run scripts/install.sh to install one, or set %s to the directory of initdb", postgresBinEnv)
}

// postgresCandidates lists the installation on the PATH, then the packaged
// ones, newest first.
func postgresCandidates() []string {
	var dirs []string
	if path, err := exec.LookPath("postgres"); err == nil {
		if target, err := filepath.EvalSymlinks(path); err == nil {
			dirs = append(dirs, filepath.Dir(target))
		}
	}
	for _, pattern := range postgresPlaces {
		matches, _ := filepath.Glob(pattern) // the patterns are well formed
		slices.SortFunc(matches, func(a, b string) int { return cmp.Compare(majorVersion(b), majorVersion(a)) })
		dirs = append(dirs, matches...)
	}
	return dirs
}

var digits = regexp.MustCompile(`\d+`)

// majorVersion returns the first number in dir. A directory without one sorts as the oldest.
func majorVersion(dir string) int {
	n, _ := strconv.Atoi(digits.FindString(dir))
	return n
}

func holdsPostgres(dir string) bool {
	for _, name := range []string{"initdb", "postgres", "pg_ctl"} {
		if _, err := exec.LookPath(filepath.Join(dir, name)); err != nil {
			return false
		}
	}
	return true
}

func findRedis() (string, error) {
	for _, name := range []string{"redis-server", "/opt/homebrew/bin/redis-server", "/usr/local/bin/redis-server"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("testserver: redis-server is not on the PATH; run scripts/install.sh to install it")
}

func findPgBouncer() (string, error) {
	for _, name := range []string{"pgbouncer", "/usr/sbin/pgbouncer", "/opt/homebrew/bin/pgbouncer", "/usr/local/bin/pgbouncer"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("testserver: pgbouncer is not on the PATH; run scripts/install.sh to install it")
}
