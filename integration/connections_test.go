package integration

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
)

// The wrapper wants a connection of its own for the catalog. Where there is
// room for only one, the program must still get its answers.
func TestRoomForOneConnection(t *testing.T) {
	readAndWrite := func(t *testing.T, db *sql.DB) {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		read := (&pool{DB: db, server: &tracer{}}).probe(t, readT).under(ctx)
		old := "one"
		for _, value := range []string{"second", "third"} {
			read.is(old)
			read.is(old)
			_, err := db.ExecContext(ctx, `UPDATE t SET v = $1`, value)
			must(t, err)
			old = value
		}
		read.is(old)
	}

	t.Run("in the database", func(t *testing.T) {
		d := newDatabase(t, `GRANT ALL ON t TO reader1`)
		p := d.wrapped(cacheEverything(), func(c *pgx.ConnConfig) { c.User = "reader1" })
		eventually(t, "the setup has disconnected", func() bool { return countBackends(t, "datname = $1", d.name) == 0 })
		mustExec(t, admin, "ALTER DATABASE "+d.name+" CONNECTION LIMIT 1")
		p.SetMaxOpenConns(1)
		readAndWrite(t, p.DB)
	})

	t.Run("in a pgxpool", func(t *testing.T) {
		pgxPool, err := pgxpool.New(t.Context(), newDatabase(t).dsn()+"&pool_max_conns=1")
		must(t, err)
		defer pgxPool.Close()
		db := sql.OpenDB(newCache(t, cacheEverything()).Connector(stdlib.GetPoolConnector(pgxPool)))
		defer db.Close()
		db.SetMaxIdleConns(0)
		readAndWrite(t, db)
	})
}

func TestHitsReturnAfterAServerRestart(t *testing.T) {
	server := startEmptyPostgres(t)
	p := openPool(t, server.DSN("postgres"), newCache(t, cacheEverything()))
	mustExec(t, p, startingTables)
	read := p.probe(t, readT)
	read.fills("one")

	must(t, server.Stop())
	if _, err := p.Exec(`UPDATE t SET v = 'lost'`); err == nil {
		t.Fatal("a write succeeded without a server")
	}
	must(t, server.Start())

	mustExec(t, p, `UPDATE t SET v = 'new'`)
	eventually(t, "hits return", func() bool { return read.is("new") })
}

// Bare pgx refuses a query while the connection has an open result. A hit may
// be allowed, but it must not disturb that result.
func TestSecondQueryOnABusyConnection(t *testing.T) {
	const first, second = `SELECT v FROM t ORDER BY id`, `SELECT n FROM u ORDER BY id`
	c := newDatabase(t).compare(t)
	c.cached(t, first)
	c.cached(t, second)
	conn, err := c.wrapped.Conn(t.Context())
	must(t, err)
	defer conn.Close()

	open, err := conn.QueryContext(t.Context(), first)
	wantSame(t, "the inner result", observe(conn.QueryContext(t.Context(), second)), observe(c.bare.Query(second)))
	wantSame(t, "the outer result", observe(open, err), observe(c.bare.Query(first)))
}

// How pgx decodes a value depends on each connection's type map.
func TestPoolsWithDifferentTypeMaps(t *testing.T) {
	const query = `SELECT '2024-06-01 12:00+00'::timestamptz`
	d := newDatabase(t)
	config, err := pgx.ParseConfig(d.dsn())
	must(t, err)
	cache := newCache(t, cacheEverything())

	for _, zone := range []*time.Location{time.FixedZone("east", 3600), time.FixedZone("west", -3600)} {
		connector := stdlib.GetConnector(*config, stdlib.OptionAfterConnect(func(_ context.Context, conn *pgx.Conn) error {
			codec := &pgtype.TimestamptzCodec{ScanLocation: zone}
			conn.TypeMap().RegisterType(&pgtype.Type{Name: "timestamptz", OID: pgtype.TimestamptzOID, Codec: codec})
			return nil
		}))
		bare, wrapped := sql.OpenDB(connector), sql.OpenDB(cache.Connector(connector))
		defer bare.Close()
		defer wrapped.Close()

		hits := cache.Stats().Hits
		for range 2 {
			wantSame(t, "a time in zone "+zone.String(), observe(wrapped.Query(query)), observe(bare.Query(query)))
		}
		if cache.Stats().Hits == hits {
			t.Errorf("no hit in zone %s", zone)
		}
	}
}
