package redis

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
	"github.com/querycache/querycache/integration/harness"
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
	cache, err := querycache.New(harness.SharedConfig(redisstore.New(redis.NewClient(&redis.Options{Addr: addr}))))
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

func childProcess(f *harness.Fleet, job string, args ...string) *exec.Cmd {
	f.T.Helper()
	self, err := os.Executable()
	harness.Must(f.T, err)
	cmd := exec.CommandContext(f.T.Context(), self, append([]string{job, f.RedisServer.Addr()}, args...)...)
	cmd.Env = append(cmd.Environ(), childEnv+"=1", "GORACE=atexit_sleep_ms=0")
	return cmd
}

// killAfterCommit runs a write in a process that is killed before it can announce it.
// The write is the first thing that the process does.
func killAfterCommit(f *harness.Fleet, statement string) {
	f.T.Helper()
	cmd := childProcess(f, "write", f.DSN(), statement)
	cmd.Stderr = f.T.Output()
	_, err := cmd.StdinPipe()
	harness.Must(f.T, err)
	output, err := cmd.StdoutPipe()
	harness.Must(f.T, err)
	harness.Must(f.T, cmd.Start())

	line, _ := bufio.NewReader(output).ReadString('\n')
	harness.Must(f.T, cmd.Process.Kill())
	if err := cmd.Wait(); line != committedLine {
		f.T.Fatalf("the writer said %q and ended with %v", line, err)
	}
}

func TestRedisWriterKilledBeforeItAnnounces(t *testing.T) {
	t.Parallel()
	t.Run("beside other instances", func(t *testing.T) {
		t.Parallel()
		f := harness.NewFleet(harness.NewDatabase(t))
		a, b := f.Start(), f.Start(harness.WithTiers(querycache.SharedTier))
		a.Probe(t, harness.ReadT).StaysUntilHit("one")
		b.Probe(t, harness.ReadT).StaysUntilHit("one")

		killAfterCommit(f, harness.SetT("new"))
		a.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
		b.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
		harness.CheckCooperation(t, "new", a, b)
	})
	t.Run("alone", func(t *testing.T) {
		t.Parallel()
		f := harness.NewFleet(harness.NewDatabase(t))
		earlier := f.Start(harness.LongLease)
		f.EntryOf(earlier.Probe(t, harness.ReadT), "one")
		harness.Must(t, earlier.Cache.Close())

		killAfterCommit(f, harness.SetT("new"))
		later := f.Start().Probe(t, harness.ReadT)
		later.BecomesWithin("new", harness.DefaultMaxStaleness)
		later.StaysUntilHit("new")
	})
}

func TestRedisBulkJob(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, `CREATE VIEW over_t AS TABLE t`), harness.LongLease)
	instances := []harness.Instance{f.Start(), f.Start(harness.WithTiers(querycache.SharedTier))}
	tagged := querycache.Cacheable(t.Context(), querycache.Tags("import"))
	outside := f.Bare()

	value := "one"
	for _, job := range [][]string{{"tables", "t"}, {"tables", "public.t"}, {"tables", "over_t"}, {"tags", "import"}, {"all"}} {
		for _, i := range instances {
			i.Probe(t, harness.ReadT).Under(tagged).StaysUntilHit(value)
			i.Probe(t, harness.ReadU).StaysUntilHit("10")
		}
		value = strings.Join(job, " ")
		harness.MustExec(t, outside, harness.SetT(value))
		if output, err := childProcess(f, job[0], job[1:]...).CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", value, err, output)
		}
		for _, i := range instances {
			i.Probe(t, harness.ReadT).Under(tagged).EventuallyHits(value)
			if job[0] != "all" {
				i.Probe(t, harness.ReadU).Hits("10")
			}
		}
	}

	harness.Must(t, f.RedisServer.Stop())
	for _, job := range []string{"tables", "tags", "all"} {
		if output, err := childProcess(f, job, "t").CombinedOutput(); err == nil || !strings.Contains(string(output), "querycache:") {
			t.Errorf("%s without Redis: %v\n%s\nwant the cache's error", job, err, output)
		}
	}
}
