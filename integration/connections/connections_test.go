//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package connections

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache/integration/harness"
)

// The wrapper wants a connection of its own for the catalog. Where there is
// room for only one, the program must still get its answers.
func TestRoomForOneConnection(t *testing.T) {
	readAndWrite := func(t *testing.T, db *sql.DB) {
		ctx, cancel := context.WithTimeout(t.Context(), harness.LongTimeout)
		defer cancel()
		read := (&harness.Pool{DB: db, Tracer: &harness.Tracer{}}).Probe(t, harness.ReadT).Under(ctx)
		old := "one"
		for _, value := range []string{"second", "third"} {
			read.Is(old)
			read.Is(old)
			_, err := db.ExecContext(ctx, `UPDATE t SET v = $1`, value)
			harness.Must(t, err)
			old = value
		}
		read.Is(old)
	}

	t.Run("in the database", func(t *testing.T) {
		d := harness.NewDatabase(t, `GRANT ALL ON t TO reader1`)
		p := d.Wrapped(harness.CacheAll(), func(c *pgx.ConnConfig) { c.User = "reader1" })
		harness.Eventually(t, "the setup has disconnected", func() bool { return harness.CountBackends(t, "datname = $1", d.Name) == 0 })
		harness.MustExec(t, harness.Admin, "ALTER DATABASE "+d.Name+" CONNECTION LIMIT 1")
		p.SetMaxOpenConns(1)
		readAndWrite(t, p.DB)
	})

	t.Run("in a pgxpool", func(t *testing.T) {
		pgxPool, err := pgxpool.New(t.Context(), harness.NewDatabase(t).DSN()+"&pool_max_conns=1")
		harness.Must(t, err)
		defer pgxPool.Close()
		db := sql.OpenDB(harness.NewCache(t, harness.CacheAll()).Connector(stdlib.GetPoolConnector(pgxPool)))
		defer db.Close()
		db.SetMaxIdleConns(0)
		readAndWrite(t, db)
	})
}

func TestHitsReturnAfterAServerRestart(t *testing.T) {
	server := harness.StartEmptyPostgres(t)
	p := harness.OpenPool(t, server.DSN("postgres"), harness.NewCache(t, harness.CacheAll()))
	harness.MustExec(t, p, harness.StartingTables)
	read := p.Probe(t, harness.ReadT)
	read.MissesThenHits("one")

	harness.Must(t, server.Stop())
	if _, err := p.Exec(`UPDATE t SET v = 'lost'`); err == nil {
		t.Fatal("a write succeeded without a server")
	}
	harness.Must(t, server.Start())

	harness.MustExec(t, p, `UPDATE t SET v = 'new'`)
	harness.Eventually(t, "hits return", func() bool { return read.Is("new") })
}

// Bare pgx refuses a query while the connection has an open result. A hit may
// be allowed, but it must not disturb that result.
func TestSecondQueryOnABusyConnection(t *testing.T) {
	const first, second = `SELECT v FROM t ORDER BY id`, `SELECT n FROM u ORDER BY id`
	c := harness.NewDatabase(t).Compare(t)
	c.Cached(t, first)
	c.Cached(t, second)
	conn, err := c.Wrapped.Conn(t.Context())
	harness.Must(t, err)
	defer conn.Close()

	open, err := conn.QueryContext(t.Context(), first)
	harness.WantSame(t, "the inner result", harness.Observe(conn.QueryContext(t.Context(), second)), harness.Observe(c.Bare.Query(second)))
	harness.WantSame(t, "the outer result", harness.Observe(open, err), harness.Observe(c.Bare.Query(first)))
}

// How pgx decodes a value depends on each connection's type map.
func TestPoolsWithDifferentTypeMaps(t *testing.T) {
	const query = `SELECT '2024-06-01 12:00+00'::timestamptz`
	d := harness.NewDatabase(t)
	config, err := pgx.ParseConfig(d.DSN())
	harness.Must(t, err)
	cache := harness.NewCache(t, harness.CacheAll())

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
			harness.WantSame(t, "a time in zone "+zone.String(), harness.Observe(wrapped.Query(query)), harness.Observe(bare.Query(query)))
		}
		if cache.Stats().Hits == hits {
			t.Errorf("no hit in zone %s", zone)
		}
	}
}
