// Command service runs two instances of a small HTTP API that share a cache through Redis, and
// shows a write on one reaching the other.
//
// It starts a throwaway PostgreSQL and Redis, makes a few requests and exits. With -serve it goes
// on serving until it is interrupted.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/testserver"
)

// options are what the flags set.
type options struct {
	// serve keeps the instances running after the tour, until the context ends.
	serve bool
}

func main() {
	var opts options
	flag.BoolVar(&opts.serve, "serve", false, "keep serving after the demonstration, until interrupted")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Stdout, opts)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "service:", err)
		os.Exit(1)
	}
}

// run starts the servers and the instances, makes the tour, and stops them all in reverse order.
func run(ctx context.Context, out io.Writer, opts options) (err error) {
	closeAtEnd := func(c io.Closer) { err = errors.Join(err, c.Close()) }
	postgres, err := testserver.StartPostgres()
	if err != nil {
		return err
	}
	defer closeAtEnd(postgres)
	redis, err := testserver.StartRedis()
	if err != nil {
		return err
	}
	defer closeAtEnd(redis)
	databaseURL := postgres.DSN("postgres")
	redisURL := "redis://" + redis.Addr()
	if err := createProducts(ctx, databaseURL); err != nil {
		return err
	}

	// The instances share nothing but the two servers, as if they were on different machines.
	a, err := startInstance(databaseURL, redisURL)
	if err != nil {
		return err
	}
	defer closeAtEnd(a)
	b, err := startInstance(databaseURL, redisURL)
	if err != nil {
		return err
	}
	defer closeAtEnd(b)

	fmt.Fprintf(out, "Instance A is at %s, and B at %s.\n\n", a.url, b.url)
	if err := tour(ctx, out, a.url, b.url); err != nil {
		return err
	}
	if !opts.serve {
		return nil
	}
	fmt.Fprintf(out, `
Try these, and press Ctrl-C to stop:

  curl -i -X PUT -d '{"name": "tea", "cents": 500}' %s/products/1
  curl -i %s/products/1
  go run ./cmd/querycache invalidate -redis %s -database '%s' products
`, a.url, b.url, redisURL, databaseURL)
	<-ctx.Done()
	return nil
}

func createProducts(ctx context.Context, databaseURL string) error {
	conn, err := pgx.Connect(ctx, databaseURL)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, `
		CREATE TABLE products (id bigint PRIMARY KEY, name text NOT NULL, cents bigint NOT NULL);
		INSERT INTO products VALUES (1, 'tea', 350), (2, 'coffee', 400)`)
	return err
}
