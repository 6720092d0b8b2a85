// Command bench measures the cache beside what it competes with, on throwaway servers, and prints
// the ratios. docs/performance.md explains each line.
package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/workload"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

var (
	partPattern = flag.String("run", "", "measure only the parts whose names match this expression: applications, clients, memory hits, busy table, redis hits, overhead, hit rate, throughput, invalidation, survival, heap")
	timePerSide = flag.Duration("time", 2*time.Second, "how long to run each side of a comparison")
	chart       = flag.String("chart", "", "write the throughput chart, as SVG, to this file")
	profile     = flag.String("cpuprofile", "", "write a CPU profile to this file")

	workloadFiles = flag.String("workloads", "../testdata/workloads/*.txt", "applications, clients: the files to play, as a pattern from the folder integration")
	pageCount     = flag.Int("pages", workload.FullLength, "applications, clients: how many pages to play")
	deployments   = flag.String("deployments", "", "applications, clients: play only the deployments whose names match this expression")
	perStatement  = flag.Bool("statements", false, "applications: also print the hits and the ceiling of each statement")
	proxyDelay    = flag.Duration("delay", defaultDelay, "clients: how long the proxy is asked to hold traffic, in each direction")
	writeCount    = flag.Int("writes", 1_000_000, "survival: how many writes the entries must survive")
	writePause    = flag.Duration("pause", 0, "busy table: how long the background writer rests after each write")
)

// keys is how many rows of items the workloads use.
const keys = 10_000

// A bench holds the servers and whatever a part has opened.
type bench struct {
	postgres  *testserver.Postgres
	dsn       string
	redis     *redis.Client
	closers   []func() error
	stores    int // how many have been made; the last one's prefix has this number
	databases int // how many have been made
}

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// A failure is the value that check panics with. The function run recovers it, after its deferred
// calls have removed the servers.
type failure struct{ error }

// check ends the run if err is not nil.
func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// must ends the run if err is not nil, and otherwise returns value.
func must[T any](value T, err error) T {
	check(err)
	return value
}

func run() (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case failure:
			err = p
		default:
			panic(p)
		}
	}()
	selected := must(regexp.Compile(*partPattern))
	postgres := must(testserver.StartPostgres("autovacuum=off"))
	defer func() { err = errors.Join(err, postgres.Close()) }()
	server := must(testserver.StartRedis())
	defer func() { err = errors.Join(err, server.Close()) }()
	b := &bench{postgres: postgres, dsn: postgres.DSN("postgres"), redis: redis.NewClient(&redis.Options{Addr: server.Addr()})}
	defer b.redis.Close()
	if *profile != "" {
		check(pprof.StartCPUProfile(must(os.Create(*profile))))
		defer pprof.StopCPUProfile()
	}

	fmt.Printf("%s, %s/%s, %d cores\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0))
	for _, part := range []struct {
		name string
		run  func()
	}{
		{"applications", b.applications}, {"clients", b.clients},
		{"memory hits", b.memoryHits}, {"busy table", b.busyTable}, {"redis hits", b.redisHits}, {"overhead", b.overhead},
		{"hit rate", b.hitRate}, {"throughput", b.throughput}, {"invalidation", b.invalidation}, {"survival", b.survival}, {"heap", b.heap},
	} {
		if selected.MatchString(part.name) {
			fmt.Printf("\n== %s\n", part.name)
			b.createTables()
			part.run()
			b.closeAll()
		}
	}
	return nil
}

func (b *bench) createTables() {
	must(b.bare().Exec(fmt.Sprintf(`DROP TABLE IF EXISTS items, log;
		CREATE TABLE items (id bigint PRIMARY KEY, name text, price float8, stock int, added timestamptz) WITH (fillfactor = 50);
		INSERT INTO items SELECT i, 'item number ' || i, i / 4.0, i, '2024-01-01' FROM generate_series(0, %d) i;
		CREATE UNLOGGED TABLE log (id bigint, note text, amount float8); ANALYZE`, keys+100)))
}

// closeAll closes what a part has opened, last first.
func (b *bench) closeAll() {
	for _, closer := range slices.Backward(b.closers) {
		check(closer())
	}
	b.closers = nil
}

func (b *bench) open(connector driver.Connector) *sql.DB {
	db := sql.OpenDB(connector)
	db.SetMaxIdleConns(16)
	b.closers = append(b.closers, db.Close)
	return db
}

func (b *bench) pgx() driver.Connector { return stdlib.GetConnector(*must(pgx.ParseConfig(b.dsn))) }
func (b *bench) bare() *sql.DB         { return b.open(b.pgx()) }

func (b *bench) wrapped(config querycache.Config) (*sql.DB, *querycache.Cache) {
	cache := must(querycache.New(config))
	b.closers = append(b.closers, cache.Close)
	return b.open(cache.Connector(b.pgx())), cache
}

// store returns a store under a new prefix, so that it shares nothing with earlier ones.
func (b *bench) store() *redisstore.Store {
	b.stores++
	return redisstore.New(b.redis, redisstore.Prefix(fmt.Sprintf("bench%d:", b.stores)))
}

const (
	selectOne  = `SELECT id, name, price, stock, added FROM items WHERE id = $1`
	selectMany = `SELECT id, name, price, stock, added FROM items WHERE id >= $1 ORDER BY id LIMIT 100`
	updateOne  = `UPDATE items SET stock = stock + 1 WHERE id = $1`
)

type item struct {
	ID    int64
	Name  string
	Price float64
	Stock int
	Added time.Time
}

// read runs a query and scans its rows, as a program would. It hands each row to keep,
// unless that is nil.
func read(ctx context.Context, db *sql.DB, keep func(item), query string, args ...any) {
	rows := must(db.QueryContext(ctx, query, args...))
	defer rows.Close()
	var i item
	for rows.Next() {
		check(rows.Scan(&i.ID, &i.Name, &i.Price, &i.Stock, &i.Added))
		if keep != nil {
			keep(i)
		}
	}
	check(rows.Err())
}
