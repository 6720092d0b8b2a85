package harness

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/walfollow"
)

const (
	// LongLag keeps a busy machine from costing a hit, for tests that demand exact hits.
	LongLag = time.Minute
	// ShortLag is for tests that wait for the bound to pass.
	ShortLag = 400 * time.Millisecond
)

// publishedTables follow StartingTables, and leave u out of the publication.
const publishedTables = `
	CREATE TABLE barrier (n int PRIMARY KEY);
	INSERT INTO barrier VALUES (0);
	CREATE PUBLICATION cached FOR TABLE t, barrier`

// A Publisher is a database with the [StartingTables] and a publication "cached", which has t but
// not u. No other test is using its server, since a new replication slot waits for the transactions
// of every database.
type Publisher struct {
	*Database
	Outside *Pool // a bare pool, for writes that only the log reveals
}

// StartPublisher returns a publisher on a new server with these settings. The server's role
// "follower" has no privilege but REPLICATION.
func StartPublisher(t testing.TB, settings ...string) *Publisher {
	t.Helper()
	server := StartServer(t, func() (*testserver.Postgres, error) {
		return testserver.StartPostgres(append([]string{"autovacuum=off"}, settings...)...)
	})
	pub := openPublisher(t, server, "postgres")
	pub.Exec(`CREATE ROLE follower LOGIN REPLICATION`)
	return pub
}

// openPublisher creates the tables and the publication in an empty database.
func openPublisher(t testing.TB, server *testserver.Postgres, name string) *Publisher {
	t.Helper()
	d := &Database{T: t, Server: server, Name: name}
	pub := &Publisher{Database: d, Outside: d.Bare()}
	pub.Exec(StartingTables, publishedTables)
	return pub
}

// NewDatabase returns another publisher on the same server, for a subtest.
func (pub *Publisher) NewDatabase(t testing.TB, setup ...string) *Publisher {
	t.Helper()
	name := newDatabaseName()
	MustExec(t, pub.Outside, "CREATE DATABASE "+name)
	n := openPublisher(t, pub.Server, name)
	n.Exec(setup...)
	return n
}

// Exec runs statements from outside, each in a transaction of its own.
func (pub *Publisher) Exec(statements ...string) {
	pub.T.Helper()
	for _, statement := range statements {
		MustExec(pub.T, pub.Outside, statement)
	}
}

// Value runs a query of one value from outside.
func (pub *Publisher) Value(query string, args ...any) (value string) {
	pub.T.Helper()
	Must(pub.T, pub.Outside.QueryRowContext(pub.T.Context(), query, args...).Scan(&value))
	return value
}

// Await polls a query of one boolean until it is true.
func (pub *Publisher) Await(query string, args ...any) {
	pub.T.Helper()
	Eventually(pub.T, query, func() bool { return pub.Value(query, args...) == "true" })
}

// Slots returns the names of the database's replication slots.
func (pub *Publisher) Slots() []string {
	pub.T.Helper()
	return strings.Fields(pub.Value(`SELECT coalesce(string_agg(slot_name, ' '), '') FROM pg_replication_slots WHERE database = current_database()`))
}

// AwaitSlots waits until the database has so many replication slots.
func (pub *Publisher) AwaitSlots(count int) {
	pub.T.Helper()
	Eventually(pub.T, fmt.Sprint("there are ", count, " slots"), func() bool { return len(pub.Slots()) == count })
}

// DSNAs returns a URL that connects to the database as role, by way of addr.
func (pub *Publisher) DSNAs(role, addr string) string {
	u, err := url.Parse(testserver.PostgresDSN(addr, pub.Name))
	Must(pub.T, err)
	u.User = url.User(role)
	return u.String()
}

// FollowerConfig returns a configuration that follows the publication as the role "follower".
func (pub *Publisher) FollowerConfig(maxLag time.Duration) walfollow.Config {
	return walfollow.Config{DSN: pub.DSNAs("follower", pub.Server.Addr()), Publication: "cached", MaxLag: maxLag}
}

// ProxiedFollowerConfig is [Publisher.FollowerConfig] with a proxy between the follower and the
// server.
func (pub *Publisher) ProxiedFollowerConfig(maxLag time.Duration) (walfollow.Config, *testserver.Proxy) {
	pub.T.Helper()
	proxy := startProxy(pub.T, pub.Server.Addr())
	config := pub.FollowerConfig(maxLag)
	config.DSN = pub.DSNAs("follower", proxy.Addr())
	return config, proxy
}

// Open returns an instance without a follower. It caches everything, and has no way but a follower
// to learn of what is done outside.
func (pub *Publisher) Open(settings ...Setting) Instance {
	pub.T.Helper()
	reported := &ErrorLog{}
	config := CacheAll()
	config.OnEvent, config.SchemaInterval = reported.OnEvent, time.Hour
	for _, set := range settings {
		set(&config)
	}
	return Instance{pub.Wrapped(config), reported}
}

// Follow returns an instance with a follower.
func (pub *Publisher) Follow(config walfollow.Config, settings ...Setting) (Instance, *walfollow.Follower) {
	pub.T.Helper()
	i := pub.Open(settings...)
	return i, StartFollower(pub.T, i.Cache, config)
}

// StartFollower starts a follower that is closed when the test ends.
func StartFollower(t testing.TB, cache *querycache.Cache, config walfollow.Config) *walfollow.Follower {
	t.Helper()
	follower, err := walfollow.Start(t.Context(), cache, config)
	Must(t, err)
	t.Cleanup(func() { Must(t, follower.Close()) })
	return follower
}

// CatchUp returns once the instance has invalidated for all that is committed. It writes to the
// table barrier and waits for that to show, which is enough because the log is read in order.
func (pub *Publisher) CatchUp(i Instance) {
	pub.T.Helper()
	barrier := i.Probe(pub.T, `SELECT n FROM barrier`)
	n, err := strconv.Atoi(pub.Value(`SELECT n FROM barrier`))
	Must(pub.T, err)
	barrier.EventuallyHits(strconv.Itoa(n))
	pub.Exec(`UPDATE barrier SET n = n + 1`)
	barrier.EventuallyHits(strconv.Itoa(n + 1))
}
