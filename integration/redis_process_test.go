package integration

import (
	"bufio"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// childEnv makes the test binary act as another process of the application.
// Its arguments are then a job, the address of Redis, and the job's own.
const childEnv = "QUERYCACHE_TEST_CHILD"

// A child must be over before TestMain, which would start a server for it.
func init() {
	if os.Getenv(childEnv) == "" {
		return
	}
	if err := runChild(context.Background(), os.Args[1], os.Args[2], os.Args[3:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func runChild(ctx context.Context, job, addr string, args []string) error {
	cache, err := querycache.New(sharing(redisstore.New(redis.NewClient(&redis.Options{Addr: addr}))))
	if err != nil {
		return err
	}
	switch job {
	case "write":
		err = writeAndStall(ctx, cache, args[0], args[1])
	case "tables":
		err = cache.InvalidateTables(ctx, args...)
	case "tags":
		err = cache.InvalidateTags(ctx, args...)
	case "all":
		err = cache.InvalidateAll(ctx)
	}
	return errors.Join(err, cache.Close())
}

const committedLine = "committed\n"

func writeAndStall(ctx context.Context, cache *querycache.Cache, dsn, statement string) error {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return err
	}
	config.Tracer = stallingTracer{}
	_, err = sql.OpenDB(cache.Connector(stdlib.GetConnector(*config))).ExecContext(ctx, statement)
	return err
}

// A stallingTracer holds the process between the server's answer and the wrapper, until the
// parent kills it or goes away.
type stallingTracer struct{}

func (stallingTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func (stallingTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {
	fmt.Print(committedLine)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func (f *fleet) child(job string, args ...string) *exec.Cmd {
	f.t.Helper()
	self, err := os.Executable()
	must(f.t, err)
	cmd := exec.CommandContext(f.t.Context(), self, append([]string{job, f.server.Addr()}, args...)...)
	cmd.Env = append(cmd.Environ(), childEnv+"=1", "GORACE=atexit_sleep_ms=0")
	return cmd
}

// killAfterCommit runs a write in a process that is killed before it can announce it.
// The write is the first thing that the process does.
func (f *fleet) killAfterCommit(statement string) {
	f.t.Helper()
	cmd := f.child("write", f.dsn(), statement)
	cmd.Stderr = f.t.Output()
	_, err := cmd.StdinPipe()
	must(f.t, err)
	output, err := cmd.StdoutPipe()
	must(f.t, err)
	must(f.t, cmd.Start())

	line, _ := bufio.NewReader(output).ReadString('\n')
	must(f.t, cmd.Process.Kill())
	if err := cmd.Wait(); line != committedLine {
		f.t.Fatalf("the writer said %q and ended with %v", line, err)
	}
}

func TestRedisWriterKilledBeforeItAnnounces(t *testing.T) {
	t.Parallel()
	t.Run("beside other instances", func(t *testing.T) {
		t.Parallel()
		f := newFleet(newDatabase(t))
		a, b := f.start(), f.start(withTiers(querycache.SharedTier))
		a.probe(t, readT).staysUntilHit("one")
		b.probe(t, readT).staysUntilHit("one")

		f.killAfterCommit(setT("new"))
		a.probe(t, readT).follows("new", stalenessBound)
		b.probe(t, readT).follows("new", stalenessBound)
		checkCooperation(t, "new", a, b)
	})
	t.Run("alone", func(t *testing.T) {
		t.Parallel()
		f := newFleet(newDatabase(t))
		earlier := f.start(steady)
		f.entryOf(earlier.probe(t, readT), "one")
		must(t, earlier.cache.Close())

		f.killAfterCommit(setT("new"))
		later := f.start().probe(t, readT)
		later.follows("new", stalenessBound)
		later.staysUntilHit("new")
	})
}

func TestRedisBulkJob(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, `CREATE VIEW over_t AS TABLE t`), steady)
	instances := []instance{f.start(), f.start(withTiers(querycache.SharedTier))}
	tagged := querycache.Cacheable(t.Context(), querycache.Tags("import"))
	outside := f.bare()

	value := "one"
	for _, job := range [][]string{{"tables", "t"}, {"tables", "public.t"}, {"tables", "over_t"}, {"tags", "import"}, {"all"}} {
		for _, i := range instances {
			i.probe(t, readT).under(tagged).staysUntilHit(value)
			i.probe(t, readU).staysUntilHit("10")
		}
		value = strings.Join(job, " ")
		mustExec(t, outside, setT(value))
		if output, err := f.child(job[0], job[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", value, err, output)
		}
		for _, i := range instances {
			i.probe(t, readT).under(tagged).comesToHit(value)
			if job[0] != "all" {
				i.probe(t, readU).hits("10")
			}
		}
	}

	must(t, f.server.Stop())
	for _, job := range []string{"tables", "tags", "all"} {
		if output, err := f.child(job, "t").CombinedOutput(); err == nil || !strings.Contains(string(output), "querycache:") {
			t.Errorf("%s without Redis: %v\n%s\nwant the cache's error", job, err, output)
		}
	}
}
