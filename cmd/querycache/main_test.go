package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/testserver"
)

// asCommand names the variable under which the test binary is the command itself.
const asCommand = "QUERYCACHE_TEST_AS_COMMAND"

var (
	postgres    *testserver.Postgres
	redisServer *testserver.Redis
)

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	code, err := runWithServers(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func runWithServers(m *testing.M) (code int, err error) {
	if postgres, err = testserver.StartPostgres(); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, postgres.Close()) }()
	if redisServer, err = testserver.StartRedis(); err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, redisServer.Close()) }()
	return m.Run(), nil
}

// An env is the environment of a command.
type env map[string]string

// An outcome is what a command did.
type outcome struct {
	t        *testing.T
	code     int
	out, err string
}

func (e env) run(t *testing.T, args ...string) outcome {
	return e.runWithInput(t, strings.NewReader(""), args...)
}

func (e env) runWithInput(t *testing.T, in io.Reader, args ...string) outcome {
	var out, err strings.Builder
	code := run(t.Context(), args, terminal{in, &out, &err, func(name string) string { return e[name] }})
	return outcome{t, code, out.String(), err.String()}
}

// prints checks for success, with exactly this output and no complaint.
func (o outcome) prints(want string) {
	o.t.Helper()
	if o.code != 0 || o.out != want || o.err != "" {
		o.t.Errorf("got status %d, output %q and errors %q; want 0 and %q", o.code, o.out, o.err, want)
	}
}

// fails checks the status, and that the complaint has all the words and no password.
func (o outcome) fails(code int, words ...string) {
	o.t.Helper()
	ok := o.code == code && o.out == "" && strings.HasPrefix(o.err, "querycache: ") && !strings.Contains(o.err, password)
	for _, word := range words {
		ok = ok && strings.Contains(o.err, word)
	}
	if !ok {
		o.t.Errorf("got status %d, output %q and errors %q; want %d and a complaint with %q", o.code, o.out, o.err, code, words)
	}
}

const password = "s3cret"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestHelp(t *testing.T) {
	for line, words := range map[string][]string{
		"help":                   {"invalidate", "-where", "explain", "Exit status"},
		"-h":                     {"Exit status"},
		"--help":                 {"Exit status"},
		"help invalidate":        {"Usage: querycache invalidate"},
		"invalidate --help":      {"Usage: querycache invalidate", "-tag", "-where COLUMN=VALUE", "-all", "-prefix", "-strict", "$REDIS_URL", "$DATABASE_URL"},
		"invalidate orders -h":   {"Usage: querycache invalidate"},
		"explain -help":          {"Usage: querycache explain", "-json", "-timeout", "$DATABASE_URL"},
		"explain -json -h query": {"Usage: querycache explain"},
	} {
		got := env{"DATABASE_URL": password, "REDIS_URL": password}.run(t, strings.Fields(line)...)
		for _, word := range words {
			if got.code != 0 || got.err != "" || !strings.Contains(got.out, word) || strings.Contains(got.out, password) {
				t.Errorf("%s gave %+v, want help with %q", line, got, word)
			}
		}
	}
	if got := (env{}).run(t); got.code != 2 || got.out != "" || got.err != usage {
		t.Errorf("no arguments gave %+v, want status 2 and the usage as an error", got)
	}
}

func TestWrongCommandLines(t *testing.T) {
	redisURL := "redis://" + redisServer.Addr()
	for _, test := range []struct {
		args []string
		want string
	}{
		{[]string{"flush"}, `"flush" is not a command`},
		{[]string{"help", "flush"}, `"flush" is not a command`},
		{[]string{"invalidate"}, "nothing to invalidate"},
		{[]string{"invalidate", "-all", "orders"}, "one or the other"},
		{[]string{"invalidate", "-all", "-tag", "a"}, "one or the other"},
		{[]string{"invalidate", "-tags", "a"}, "-tags"},
		{[]string{"invalidate", "-tag"}, "needs an argument"},
		{[]string{"invalidate", "-tag", ""}, "empty"},
		{[]string{"invalidate", "-where", "id=1"}, "exactly one table"},
		{[]string{"invalidate", "-where", "id=1", "-all"}, "exactly one table"},
		{[]string{"invalidate", "-where", "id=1", "-tag", "a"}, "exactly one table"},
		{[]string{"invalidate", "-where", "id=1", "orders", "products"}, "exactly one table"},
		{[]string{"invalidate", "orders", "-where", "id=1", "-all"}, "one or the other"},
		{[]string{"invalidate", "orders", "-where"}, "needs an argument"},
		{[]string{"invalidate", "orders", "-where", ""}, "COLUMN=VALUE"},
		{[]string{"invalidate", "orders", "-where", "id"}, "COLUMN=VALUE"},
		{[]string{"invalidate", "orders", "-where", "=1"}, "COLUMN=VALUE"},
		{[]string{"invalidate", "orders", "-where", "id = 1"}, "no spaces"},
		{[]string{"invalidate", "orders", "-where", "id=1", "-where", "code=a"}, "only one column"},
		{[]string{"invalidate", "-all", "-timeout", "5"}, "-timeout"},
		{[]string{"invalidate", "-all", "-timeout", "0"}, "-timeout"},
		{[]string{"invalidate", "orders"}, "set REDIS_URL"},
		{[]string{"invalidate", "orders", "-redis", redisServer.Addr()}, "redis://"},
		{[]string{"invalidate", "orders", "-redis", "redis://:" + password + "%@" + redisServer.Addr()}, "redis://"},
		{[]string{"invalidate", "orders", "-redis", "http://:" + password + "@" + redisServer.Addr()}, "redis://"},
		{[]string{"invalidate", "orders", "-redis", redisURL, "-database", "nonsense"}, "database URL"},
		{[]string{"explain"}, "one statement"},
		{[]string{"explain", "SELECT", "1"}, "in quotes"},
		{[]string{"explain", "SELECT 1"}, "set DATABASE_URL"},
		{[]string{"explain", " ", "-database", postgres.DSN("postgres")}, "empty"},
		{[]string{"explain", "-", "-database", postgres.DSN("postgres")}, "empty"},
		{[]string{"explain", "SELECT 1", "-database", "postgres://u:" + password + "@127.0.0.1:port/db"}, "database URL"},
	} {
		t.Run(test.want, func(t *testing.T) { env{}.run(t, test.args...).fails(2, test.want, "-help") })
	}
}

func TestProcessUsesItsEnvironmentAndExitStatus(t *testing.T) {
	self, err := os.Executable()
	must(t, err)
	databaseURL := newDatabase(t)
	for line, want := range map[string]struct {
		code int
		text string
	}{
		"explain -":          {0, "public.orders"},
		"invalidate orders":  {0, "invalidated orders"},
		"invalidate missing": {1, "no such table"},
		"invalidate":         {2, "nothing to invalidate"},
	} {
		cmd := exec.CommandContext(t.Context(), self, strings.Fields(line)...)
		cmd.Env = append(cmd.Environ(), asCommand+"=1", "DATABASE_URL="+databaseURL, "REDIS_URL=redis://"+redisServer.Addr())
		cmd.Stdin = strings.NewReader("TABLE orders")
		text, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != want.code || !strings.Contains(string(text), want.text) {
			t.Errorf("%s printed %q and ended with %v; want %+v", line, text, err, want)
		}
	}
}

func TestOnlyATimeoutSuggestsALongerOne(t *testing.T) {
	for cause, want := range map[error]bool{context.DeadlineExceeded: true, os.ErrDeadlineExceeded: true, io.EOF: false} {
		var complaint strings.Builder
		finish(terminal{err: &complaint}, &net.OpError{Op: "dial", Net: "tcp", Err: cause})
		if got := strings.Contains(complaint.String(), "-timeout"); got != want {
			t.Errorf("%q suggests -timeout: %t, want %t", &complaint, got, want)
		}
	}
}
