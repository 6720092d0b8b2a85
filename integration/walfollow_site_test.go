package integration

import (
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/walfollow"
)

const (
	// ampleLag keeps a busy machine from costing a hit, for tests that demand exact hits.
	ampleLag = time.Minute
	// shortLag is for tests that wait for the bound to pass.
	shortLag = 400 * time.Millisecond
)

// publishedTables follow startingTables, and leave u out of the publication.
const publishedTables = `
	CREATE TABLE barrier (n int PRIMARY KEY);
	INSERT INTO barrier VALUES (0);
	CREATE PUBLICATION cached FOR TABLE t, barrier`

// A site is a database with a publication, on a server that no other test is using: a new
// replication slot waits for the transactions of every database.
type site struct {
	t      testing.TB
	server *testserver.Postgres
	name   string
	// outside is a bare pool.
	outside *pool
}

// startPrimary starts a server, whose role "follower" has no privilege but REPLICATION.
func startPrimary(t testing.TB, settings ...string) *testserver.Postgres {
	t.Helper()
	server, err := testserver.StartPostgres(append([]string{"autovacuum=off"}, settings...)...)
	must(t, err)
	if _, err := openPool(t, server.DSN("postgres"), nil).Exec(`CREATE ROLE follower LOGIN REPLICATION`); err != nil {
		t.Fatal(errors.Join(err, server.Close()))
	}
	return server
}

// startSite returns a site on a new server.
func startSite(t testing.TB, settings ...string) *site {
	t.Helper()
	server := startPrimary(t, settings...)
	t.Cleanup(func() { must(t, server.Close()) })
	return openSite(t, server, "postgres")
}

// primaries are the servers that parallel tests take in turn, which saves most of them an initdb.
// The last test to end closes them.
var primaries struct {
	sync.Mutex
	tests int
	idle  []*testserver.Postgres
}

// parallelSite makes t parallel, and returns a site on a server with the default settings.
func parallelSite(t *testing.T) *site {
	t.Helper()
	var server *testserver.Postgres
	primaries.Lock()
	primaries.tests++
	primaries.Unlock()
	t.Cleanup(func() {
		primaries.Lock()
		defer primaries.Unlock()
		if server != nil {
			primaries.idle = append(primaries.idle, server)
		}
		if primaries.tests--; primaries.tests == 0 || t.Failed() {
			for _, idle := range primaries.idle {
				if err := idle.Close(); err != nil {
					t.Error(err)
				}
			}
			primaries.idle = nil
		}
	})
	t.Parallel()

	primaries.Lock()
	if len(primaries.idle) > 0 {
		server, primaries.idle = primaries.idle[0], primaries.idle[1:]
	}
	primaries.Unlock()
	if server == nil {
		server = startPrimary(t)
	}
	root := &site{t: t, server: server, outside: openPool(t, server.DSN("postgres"), nil)}
	root.await(`SELECT count(*) = 0 FROM pg_replication_slots`)
	return root.neighbour(t)
}

func openSite(t testing.TB, server *testserver.Postgres, name string) *site {
	t.Helper()
	s := &site{t: t, server: server, name: name, outside: openPool(t, server.DSN(name), nil)}
	s.exec(startingTables, publishedTables)
	return s
}

// neighbour returns a new database on the same server, for a subtest.
func (s *site) neighbour(t testing.TB, setup ...string) *site {
	t.Helper()
	name := fmt.Sprint("site_", databaseCount.Add(1))
	mustExec(t, s.outside, "CREATE DATABASE "+name)
	n := openSite(t, s.server, name)
	n.exec(setup...)
	return n
}

// exec runs statements from outside, each in a transaction of its own.
func (s *site) exec(statements ...string) {
	s.t.Helper()
	for _, statement := range statements {
		mustExec(s.t, s.outside, statement)
	}
}

func (s *site) value(query string, args ...any) (value string) {
	s.t.Helper()
	must(s.t, s.outside.QueryRowContext(s.t.Context(), query, args...).Scan(&value))
	return value
}

// await polls a query of one boolean until it is true.
func (s *site) await(query string, args ...any) {
	s.t.Helper()
	eventually(s.t, query, func() bool { return s.value(query, args...) == "true" })
}

// slots returns the names of the database's replication slots.
func (s *site) slots() []string {
	s.t.Helper()
	return strings.Fields(s.value(`SELECT coalesce(string_agg(slot_name, ' '), '') FROM pg_replication_slots WHERE database = current_database()`))
}

func (s *site) awaitSlots(count int) {
	s.t.Helper()
	eventually(s.t, fmt.Sprint("there are ", count, " slots"), func() bool { return len(s.slots()) == count })
}

func (s *site) dsnAs(role, addr string) string {
	u, err := url.Parse(testserver.PostgresDSN(addr, s.name))
	must(s.t, err)
	u.User = url.User(role)
	return u.String()
}

func (s *site) config(maxLag time.Duration) walfollow.Config {
	return walfollow.Config{DSN: s.dsnAs("follower", s.server.Addr()), Publication: "cached", MaxLag: maxLag}
}

// proxiedConfig is config, with a proxy between the follower and the server.
func (s *site) proxiedConfig(maxLag time.Duration) (walfollow.Config, *testserver.Proxy) {
	s.t.Helper()
	proxy, err := testserver.StartProxy(s.server.Addr())
	must(s.t, err)
	s.t.Cleanup(func() { _ = proxy.Close() })
	config := s.config(maxLag)
	config.DSN = s.dsnAs("follower", proxy.Addr())
	return config, proxy
}

// open returns an instance without a follower. It caches everything, and has no way but a follower
// to learn of what is done outside.
func (s *site) open(settings ...setting) instance {
	s.t.Helper()
	reported := &reportedErrors{}
	config := cacheEverything()
	config.OnEvent, config.SchemaInterval = reported.onEvent, time.Hour
	for _, set := range settings {
		set(&config)
	}
	return instance{openPool(s.t, s.server.DSN(s.name), newCache(s.t, config)), reported}
}

// follow returns an instance with a follower.
func (s *site) follow(config walfollow.Config, settings ...setting) (instance, *walfollow.Follower) {
	s.t.Helper()
	i := s.open(settings...)
	return i, startFollower(s.t, i.cache, config)
}

func startFollower(t testing.TB, cache *querycache.Cache, config walfollow.Config) *walfollow.Follower {
	t.Helper()
	follower, err := walfollow.Start(t.Context(), cache, config)
	must(t, err)
	t.Cleanup(func() { must(t, follower.Close()) })
	return follower
}

// catchUp returns once the instance has invalidated for all that is committed. The log is read
// in order, so that is when a later write to the barrier has been.
func (s *site) catchUp(i instance) {
	s.t.Helper()
	barrier := i.probe(s.t, `SELECT n FROM barrier`)
	n, err := strconv.Atoi(s.value(`SELECT n FROM barrier`))
	must(s.t, err)
	barrier.comesToHit(strconv.Itoa(n))
	s.exec(`UPDATE barrier SET n = n + 1`)
	barrier.comesToHit(strconv.Itoa(n + 1))
}

// heldBackAfter wants no hit from a read that starts more than bound after the call.
// A slow machine cannot fail this: it only makes reads start later.
func (p probe) heldBackAfter(bound time.Duration, want string) {
	p.t.Helper()
	since := time.Now()
	eventually(p.t, "the bound has passed", func() bool {
		p.read()
		return time.Since(since) > bound
	})
	p.passesThrough(want)
}

// hitsAfresh wants the new value from every read that starts after the bound, and waits for a hit
// with it. Within the bound an old hit may follow a new answer, if the table was briefly held back.
func (p probe) hitsAfresh(want string, bound time.Duration) {
	p.t.Helper()
	since := time.Now()
	eventually(p.t, p.query+" hits with "+want, func() bool {
		p.t.Helper()
		age := time.Since(since)
		got, hit := p.read()
		if got != want && age > bound {
			p.t.Fatalf("%.100s = %q after %v, want %q within %v", p.query, got, age, want, bound)
		}
		return hit && got == want
	})
}

// reports returns how often the instance has reported an error that contains text.
func (i instance) reports(text string) int {
	return strings.Count(fmt.Sprint(i.reported.joined()), text)
}

func (i instance) awaitReport(t testing.TB, text string) {
	t.Helper()
	eventually(t, "an error says "+text, func() bool { return i.reports(text) > 0 })
}

// wantNoReport allows only the warning that u is not published.
func (i instance) wantNoReport(t testing.TB) {
	t.Helper()
	if i.reports("querycache:") > i.reports("public.u is cached") {
		t.Errorf("the cache reported %v", i.reported.joined())
	}
}
