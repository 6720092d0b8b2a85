package querycache_test

import (
	"context"
	"database/sql"
	"fmt"
	"log"
	"time"

	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

// exampleDatabase starts a throwaway PostgreSQL with one product in it.
func exampleDatabase() (dsn string, remove func()) {
	server, err := testserver.StartPostgres()
	stopOn(err)
	dsn = server.DSN("postgres")
	db, err := sql.Open("pgx", dsn)
	stopOn(err)
	defer db.Close()
	_, err = db.Exec(`CREATE TABLE products (id int PRIMARY KEY, price int);
		INSERT INTO products VALUES (1, 100);
		CREATE VIEW bargains AS SELECT * FROM products WHERE price < 95`)
	stopOn(err)
	return dsn, func() { stopOn(server.Close()) }
}

// exampleShop opens that database through a cache.
func exampleShop(name string, config querycache.Config) (*sql.DB, *querycache.Cache, func()) {
	dsn, remove := exampleDatabase()
	cache, err := querycache.New(config)
	stopOn(err)
	sql.Register(name, cache.Driver(stdlib.GetDefaultDriver()))
	db, err := sql.Open(name, dsn)
	stopOn(err)
	awaitCatalog(context.Background(), db)
	return db, cache, func() {
		stopOn(db.Close())
		stopOn(cache.Close())
		remove()
	}
}

// awaitCatalog keeps the examples' output the same on a busy machine, where a first query could run
// before the catalog has been read, and not be cached. A program needs no such call.
func awaitCatalog(ctx context.Context, db *sql.DB) {
	conn, err := db.Conn(ctx)
	stopOn(err)
	defer conn.Close()
	_, err = querycache.Explain(ctx, conn, "SELECT price FROM products")
	stopOn(err)
}

func stopOn(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func Example() {
	dsn, remove := exampleDatabase()
	defer remove()
	ctx := context.Background()

	cache, err := querycache.New(querycache.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer cache.Close()
	sql.Register("cached-pgx", cache.Driver(stdlib.GetDefaultDriver()))
	db, err := sql.Open("cached-pgx", dsn)
	if err != nil {
		log.Panic(err)
	}
	defer db.Close()
	awaitCatalog(ctx, db)

	cached := querycache.Cacheable(ctx, querycache.TTL(time.Minute))
	var price int
	err = db.QueryRowContext(cached, "SELECT price FROM products WHERE id = $1", 1).Scan(&price)
	stopOn(err)
	stopOn(db.QueryRowContext(cached, "SELECT price FROM products WHERE id = $1", 1).Scan(&price))
	fmt.Println(price, "after", cache.Stats().Misses, "miss and", cache.Stats().Hits, "hit")

	_, err = db.ExecContext(ctx, "UPDATE products SET price = 90 WHERE id = $1", 1)
	stopOn(err)
	stopOn(db.QueryRowContext(cached, "SELECT price FROM products WHERE id = $1", 1).Scan(&price))
	fmt.Println(price, "after the write")
	// Output:
	// 100 after 1 miss and 1 hit
	// 90 after the write
}

func ExampleExplain() {
	db, _, closeShop := exampleShop("explained-pgx", querycache.Config{})
	defer closeShop()
	ctx := context.Background()
	conn, err := db.Conn(ctx)
	stopOn(err)
	defer conn.Close()

	for _, statement := range []string{"SELECT * FROM bargains", "SELECT now(), * FROM bargains", "DELETE FROM bargains"} {
		e, err := querycache.Explain(ctx, conn, statement)
		stopOn(err)
		fmt.Printf("%t %q reads %v invalidates %v\n", e.Cacheable, e.Reason, e.Reads, e.Invalidates)
	}
	// Output:
	// true "" reads [public.products] invalidates []
	// false "it reads the clock" reads [public.products] invalidates []
	// false "it writes public.products" reads [public.products] invalidates [public.products]
}

func ExampleCache_InvalidateTables() {
	db, cache, closeShop := exampleShop("bulk-pgx", querycache.Config{Policy: querycache.CacheAll()})
	defer closeShop()
	ctx := querycache.Observe(context.Background(), func(e querycache.Event) { fmt.Println(e.Kind, e.Tables) })

	var count int
	stopOn(db.QueryRowContext(ctx, "SELECT count(*) FROM bargains").Scan(&count))
	stopOn(db.QueryRowContext(ctx, "SELECT count(*) FROM bargains").Scan(&count))
	// A job has loaded products without the wrapper.
	stopOn(cache.InvalidateTables(ctx, "products"))
	stopOn(db.QueryRowContext(ctx, "SELECT count(*) FROM bargains").Scan(&count))
	// Output:
	// miss [public.products]
	// stored [public.products]
	// hit [public.products]
	// invalidated [public.products]
	// miss [public.products]
	// stored [public.products]
}

func ExampleCache_InvalidateRows() {
	db, cache, closeShop := exampleShop("rows-pgx", querycache.Config{Policy: querycache.CacheAll()})
	defer closeShop()
	ctx := querycache.Observe(context.Background(), func(e querycache.Event) { fmt.Println(e.Kind) })

	var price int
	stopOn(db.QueryRowContext(ctx, "SELECT price FROM products WHERE id = $1", 1).Scan(&price))
	// A job has changed two other products without the wrapper.
	stopOn(cache.InvalidateRows(ctx, "products", "id", 2, 3))
	stopOn(db.QueryRowContext(ctx, "SELECT price FROM products WHERE id = $1", 1).Scan(&price))
	// Output:
	// miss
	// stored
	// invalidated
	// hit
}

func ExampleNew_redis() {
	client := redis.NewClient(&redis.Options{Addr: "localhost:6379"})
	cache, err := querycache.New(querycache.Config{
		Policy: querycache.CacheAll(),
		Shared: redisstore.New(client, redisstore.Prefix("shop:")),
	})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	defer cache.Close()
}
