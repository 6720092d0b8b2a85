// Command shop shows querycache at work in a small shop: a miss, a hit, a
// write, the fresh read after it, and a manual invalidation after a bulk load.
//
// It starts a throwaway PostgreSQL. If DATABASE_URL is set it uses that server
// instead, in a schema of its own that it removes afterwards.
package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, os.Getenv("DATABASE_URL"))
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "shop:", err)
		os.Exit(1)
	}
}

// run opens the shop at databaseURL, or on a throwaway server if that is empty, and makes the tour.
func run(ctx context.Context, out io.Writer, databaseURL string) (err error) {
	sandbox, err := newSandbox(ctx, databaseURL)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, sandbox.remove()) }()

	// These lines are all that a program changes to use the cache. The zero Config would do too.
	// This one waits longer for the catalog, so that a busy machine shows the same hits.
	cache, err := querycache.New(querycache.Config{CatalogWait: 10 * time.Second})
	if err != nil {
		return err
	}
	defer cache.Close()
	db := sql.OpenDB(cache.Connector(stdlib.GetConnector(*sandbox.config)))
	defer db.Close()

	shop := shop{db: db}
	if err := shop.open(ctx); err != nil {
		return fmt.Errorf("stocking the shop: %w", err)
	}
	fmt.Fprintf(out, "A shop with %d orders, in schema %s on %s.\n\n", startingOrders, sandbox.schema, sandbox.describe())
	return tour(ctx, out, shop, cache)
}
