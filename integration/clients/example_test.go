package clients

import (
	"context"
	"database/sql"
	"fmt"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"
	"github.com/XSAM/otelsql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/jmoiron/sqlx"
	"github.com/lib/pq"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/clients/sqlcdb"
	"github.com/querycache/querycache/integration/harness"
)

// These are the recipes of docs/clients.md. Each runs on a database of its own, and prints its
// result and the cache's counts.

func Example() {
	ctx, dsn := context.Background(), harness.Postgres.DSN(exampleDatabase())

	cache, err := querycache.New(querycache.Config{})
	check(err)
	defer cache.Close()
	config, err := pgx.ParseConfig(dsn)
	check(err)
	db := sql.OpenDB(cache.Connector(stdlib.GetConnector(*config)))
	defer db.Close()

	awaitCatalog(ctx, db)
	readTwice(ctx, cache, db)
	// Output: Austen: misses=1 hits=1
}

func Example_gorm() {
	ctx, cache, db, done := exampleSetup()
	defer done()

	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db}), &gorm.Config{})
	check(err)
	var author Author
	check(orm.WithContext(querycache.Cacheable(ctx)).First(&author, 1).Error)

	report(cache, author.Name)
	// Output: Austen: misses=1 hits=0
}

func Example_sqlx() {
	ctx, cache, db, done := exampleSetup()
	defer done()

	dbx := sqlx.NewDb(db, "pgx")
	var author Author
	check(dbx.GetContext(querycache.Cacheable(ctx), &author, `SELECT * FROM authors WHERE id = $1`, 1))

	report(cache, author.Name)
	// Output: Austen: misses=1 hits=0
}

func Example_ent() {
	ctx, cache, db, done := exampleSetup()
	defer done()

	drv := entsql.OpenDB(dialect.Postgres, db)

	name, err := entClient{drv}.name(querycache.Cacheable(ctx), 1)
	check(err)
	report(cache, name)
	// Output: Austen: misses=1 hits=0
}

func Example_bun() {
	ctx, cache, db, done := exampleSetup()
	defer done()

	orm := bun.NewDB(db, pgdialect.New())
	author := Author{ID: 1}
	check(orm.NewSelect().Model(&author).WherePK().Scan(querycache.Cacheable(ctx)))

	report(cache, author.Name)
	// Output: Austen: misses=1 hits=0
}

func Example_sqlc() {
	ctx, cache, db, done := exampleSetup()
	defer done()

	queries := sqlcdb.New(db)
	author, err := queries.GetAuthor(querycache.Cacheable(ctx), 1)
	check(err)

	report(cache, author.Name)
	// Output: Austen: misses=1 hits=0
}

func Example_pq() {
	ctx, cache, dsn := context.Background(), exampleCache(), harness.Postgres.DSN(exampleDatabase())
	defer cache.Close()

	connector, err := pq.NewConnector(dsn)
	check(err)
	db := sql.OpenDB(cache.Connector(connector))
	defer db.Close()

	readTwice(ctx, cache, db)
	// Output: Austen: misses=1 hits=1
}

func Example_otelsqlAbove() {
	ctx, cache := context.Background(), exampleCache()
	defer cache.Close()
	config, err := pgx.ParseConfig(harness.Postgres.DSN(exampleDatabase()))
	check(err)

	db := otelsql.OpenDB(cache.Connector(stdlib.GetConnector(*config)))
	defer db.Close()

	readTwice(ctx, cache, db)
	// Output: Austen: misses=1 hits=1
}

func Example_otelsqlBelow() {
	ctx, cache, dsn := context.Background(), exampleCache(), harness.Postgres.DSN(exampleDatabase())
	defer cache.Close()

	sql.Register("cached-traced", cache.Driver(otelsql.WrapDriver(stdlib.GetDefaultDriver())))
	db, err := sql.Open("cached-traced", dsn)
	check(err)
	defer db.Close()

	readTwice(ctx, cache, db)
	// Output: Austen: misses=1 hits=1
}

func Example_pgBouncer() {
	ctx, cache, dsn := context.Background(), exampleCache(), pooler.DSN(exampleDatabase())
	defer cache.Close()

	config, err := pgx.ParseConfig(dsn)
	check(err)
	config.DefaultQueryExecMode = pgx.QueryExecModeExec
	db := sql.OpenDB(cache.Connector(stdlib.GetConnector(*config)))
	defer db.Close()

	readTwice(ctx, cache, db)
	// Output: Austen: misses=1 hits=1
}

func Example_copyFrom() {
	ctx, cache, db, done := exampleSetup()
	defer done()
	count := value(db, `SELECT count(*) FROM books`)
	_, err := count(querycache.Cacheable(ctx))
	check(err)

	conn, err := db.Conn(ctx)
	check(err)
	defer conn.Close()
	check(conn.Raw(func(driverConn any) error {
		pgxConn, err := querycache.PgxConn(ctx, driverConn)
		if err != nil {
			return err
		}
		rows := pgx.CopyFromRows([][]any{{1, "Persuasion"}, {1, "Sanditon"}})
		_, err = pgxConn.CopyFrom(ctx, pgx.Identifier{"books"}, []string{"author_id", "title"}, rows)
		return err
	}))
	check(cache.InvalidateTables(ctx, "books"))

	books, err := count(querycache.Cacheable(ctx))
	check(err)
	report(cache, books)
	// Output: 4: misses=2 hits=0
}

func exampleDatabase() string {
	name, err := harness.CreateDatabase(schema + startingRows)
	check(err)
	return name
}

// exampleCache waits long for the catalog. On a busy machine the default wait could run out, and
// the reads would pass the cache by.
func exampleCache() *querycache.Cache {
	cache, err := querycache.New(querycache.Config{CatalogWait: harness.LongTimeout})
	check(err)
	return cache
}

// awaitCatalog does the same for a cache with the default wait. Explain waits as long as it takes.
func awaitCatalog(ctx context.Context, db *sql.DB) {
	conn, err := db.Conn(ctx)
	check(err)
	defer conn.Close()
	_, err = querycache.Explain(ctx, conn, `SELECT name FROM authors`)
	check(err)
}

// exampleSetup does what the first example shows.
func exampleSetup() (ctx context.Context, cache *querycache.Cache, db *sql.DB, done func()) {
	config, err := pgx.ParseConfig(harness.Postgres.DSN(exampleDatabase()))
	check(err)
	cache = exampleCache()
	db = sql.OpenDB(cache.Connector(stdlib.GetConnector(*config)))
	return context.Background(), cache, db, func() {
		check(db.Close())
		check(cache.Close())
	}
}

func readTwice(ctx context.Context, cache *querycache.Cache, db *sql.DB) {
	var name string
	for range 2 {
		check(db.QueryRowContext(querycache.Cacheable(ctx), `SELECT name FROM authors WHERE id = $1`, 1).Scan(&name))
	}
	report(cache, name)
}

func report(cache *querycache.Cache, result any) {
	stats := cache.Stats()
	fmt.Printf("%v: misses=%d hits=%d\n", result, stats.Misses, stats.Hits)
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func Example_catalogConnector() {
	ctx, cache, database := context.Background(), exampleCache(), exampleDatabase()
	defer cache.Close()
	pooled, err := pgx.ParseConfig(pooler.DSN(database) + execMode)
	check(err)
	direct, err := pgx.ParseConfig(harness.Postgres.DSN(database))
	check(err)

	db := sql.OpenDB(cache.ConnectorWithCatalog(stdlib.GetConnector(*pooled), stdlib.GetConnector(*direct)))
	defer db.Close()

	readTwice(ctx, cache, db)
	// Output: Austen: misses=1 hits=1
}
