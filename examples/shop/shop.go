package main

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

// startingOrders is enough to make the query for the best seller take a noticeable time.
const startingOrders = 200_000

// Product IDs.
const (
	tea = iota + 1
	coffee
	cocoa
)

// A shop is the application. It knows of the cache only in bestSeller and importOrders.
type shop struct {
	db *sql.DB
}

// open creates the shop's tables and fills them.
func (s shop) open(ctx context.Context) error {
	_, err := s.db.ExecContext(ctx, fmt.Sprintf(`
		CREATE TABLE products (id int PRIMARY KEY, name text NOT NULL);
		CREATE TABLE orders (product_id int NOT NULL, quantity int NOT NULL);
		INSERT INTO products VALUES (%d, 'tea'), (%d, 'coffee'), (%d, 'cocoa');
		INSERT INTO orders SELECT n %% 3 + 1, 1 FROM generate_series(1, %d) AS n;
		ANALYZE products, orders`, tea, coffee, cocoa, startingOrders))
	return err
}

// bestSeller is the expensive query, and the only one marked for caching.
func (s shop) bestSeller(ctx context.Context) (name string, sold int, err error) {
	err = s.db.QueryRowContext(querycache.Cacheable(ctx, querycache.TTL(time.Hour)), `
		SELECT p.name, sum(o.quantity) AS sold
		FROM orders o JOIN products p ON p.id = o.product_id
		GROUP BY p.name ORDER BY sold DESC, p.name LIMIT 1`).Scan(&name, &sold)
	return name, sold, err
}

// order needs no cache code: the wrapper sees which table the INSERT writes.
func (s shop) order(ctx context.Context, product, quantity int) error {
	_, err := s.db.ExecContext(ctx, `INSERT INTO orders VALUES ($1, $2)`, product, quantity)
	return err
}

// importOrders loads orders with pgx's CopyFrom. The wrapper cannot see what
// goes through the raw connection, so the caller must invalidate the table.
func (s shop) importOrders(ctx context.Context, product, count int) error {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()

	return conn.Raw(func(driverConn any) error {
		pgxConn, err := querycache.PgxConn(ctx, driverConn)
		if err != nil {
			return err
		}
		rows := pgx.CopyFromSlice(count, func(int) ([]any, error) { return []any{product, 1}, nil })
		_, err = pgxConn.CopyFrom(ctx, pgx.Identifier{"orders"}, []string{"product_id", "quantity"}, rows)
		return err
	})
}
