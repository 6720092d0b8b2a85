package request

import (
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/option"
)

func TestKeysDifferByAllThatCanChangeTheRows(t *testing.T) {
	const sql = readByTenant + " AND id > $1"
	c := newFixture(t).connect()
	seen := map[string]string{}
	add := func(name, key string) {
		if other, ok := seen[key]; ok {
			t.Errorf("%s has the same key as %s", name, other)
		}
		seen[key] = name
	}
	add("a missing setting", c.key(sql, 1))
	add("another argument", c.key(sql, 2))
	add("an argument of another type", c.key(sql, "1"))
	add("another mode of pgx's", c.key(sql, pgx.QueryExecModeExec, 1))
	add("another text", c.key(sql+" + 1", 1))
	for _, scope := range []string{"acme", "other"} {
		key, _ := c.keyWith(option.Defaults(), Wishes{Scope: scope}, sql, 1)
		add("the scope "+scope, key)
	}
	for _, set := range []string{"SET app.tenant = ''", "SET app.tenant = 'acme'", "SET TIME ZONE 'Asia/Tokyo'", "SET ROLE alice"} {
		c.run(set)
		add(set, c.key(sql, 1))
	}
}

func TestSessionsShareAKeyUnlessTheyDifferInWhatTheQueryReads(t *testing.T) {
	f := newFixture(t)
	want := f.connect().key(readOrders)
	for _, sql := range []string{"SET app.tenant = 'acme'", "SET work_mem = '7MB'", "SET ROLE alice; RESET ROLE", "CREATE TEMP TABLE scratch ()"} {
		dbtest.Equal(t, "the same key after "+sql, f.connect(sql).key(readOrders) == want, true)
	}
}

func TestAKeyNeedsNoConnectionAndSurvivesItsMaking(t *testing.T) {
	f := newFixture(t)
	want, c := f.connect().key(readOrders), f.connect()
	dbtest.Equal(t, "the same key", c.key(readOrders) == want, true)
	dbtest.Equal(t, "the driver's connection", c.conn.Driver(), nil)
	_, err := c.read.Ready(t.Context())
	dbtest.NoError(t, err)
	dbtest.NoError(t, c.load())
}

func TestAKeyIsGivenUpIfTheNewConnectionStartsInAnotherSession(t *testing.T) {
	f := newFixture(t)
	f.connect().key(readOrders)
	c := f.connect()
	c.key(readOrders)

	outside := dbtest.Connect(t, "ALTER ROLE postgres SET timezone = 'Asia/Tokyo'")
	defer dbtest.Exec(t, outside, "ALTER ROLE postgres RESET timezone")
	_, err := c.read.Ready(t.Context())
	dbtest.ErrorIs(t, err, ErrReplan)
}

func TestASessionUsesNoEntriesWhileItHasStateThatNoKeyShows(t *testing.T) {
	c := newFixture(t).connect()
	for _, test := range []struct{ do, undo, reason string }{
		{"SELECT pg_advisory_lock(1)", "SELECT pg_advisory_unlock(1)", "the session may hold an advisory lock"},
		{"CREATE TEMP TABLE child () INHERITS (audit)", "DROP TABLE child", "a temporary table inherits from a permanent one"},
		{"BEGIN", "COMMIT", "it runs in a transaction"},
	} {
		c.run(test.do)
		dbtest.Equal(t, test.do, c.whyNotCached(readOrders), test.reason)
		c.run(test.undo)
		dbtest.Equal(t, test.undo, c.whyNotCached(readOrders), "")
	}
}

func TestATransactionUsesEntriesOnlyWhereItWouldSeeTheSameRows(t *testing.T) {
	const unsound = "its transaction is not known to be READ COMMITTED and sound"
	options := option.Values{InTransactions: true, FailSafe: time.Hour, SoftTimeout: time.Second, HardTimeout: time.Minute, SharedFlight: true}
	c := newFixture(t).connect()
	for _, test := range []struct{ begin, sql, reason string }{
		{"BEGIN", writeOrders, "its transaction has written its tables"},
		{"BEGIN", writeOrders + " /* querycache: skip-invalidation */", unsound},
		{"BEGIN ISOLATION LEVEL REPEATABLE READ", "SELECT 1", unsound},
		{"BEGIN", "SET LOCAL ROLE alice", "the session's settings are not known"},
		{"BEGIN", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE", "the session's settings are not known"},
		{"BEGIN", "DELETE FROM audit", ""},
	} {
		c.run(test.begin, test.sql)
		_, reason := c.keyWith(options, Wishes{}, readOrders)
		dbtest.Equal(t, test.sql, reason, test.reason)
		c.run("ROLLBACK")
	}
	// The last of them got a key, without the options that a transaction cannot survive.
	dbtest.Equal(t, "Alone", c.read.Query.Alone, true)
	dbtest.Equal(t, "Options", *c.read.Query.Options, option.Values{InTransactions: true})
	dbtest.Equal(t, "they are a copy, since the given ones may be shared", c.read.Query.Options == &c.read.OwnOptions, true)
}
