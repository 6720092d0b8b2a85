package main

import (
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/testserver"
)

var databaseCount atomic.Int64

// newDatabase returns the URL of a new database, which goes with the server.
func newDatabase(t *testing.T) string {
	t.Helper()
	name := fmt.Sprintf("test_%d", databaseCount.Add(1))
	execute(t, postgres.DSN("postgres"), "CREATE DATABASE "+name)
	execute(t, postgres.DSN(name), `
		CREATE TABLE orders (id int PRIMARY KEY);
		CREATE TABLE "Order Lines" (order_id int REFERENCES orders ON DELETE CASCADE);
		CREATE TABLE products (id int);
		CREATE VIEW all_orders AS TABLE orders;
		CREATE SCHEMA sales;
		CREATE TABLE sales.orders (id int)`)
	return postgres.DSN(name)
}

// execute runs SQL that no cache sees, and returns the number of rows that it affected.
func execute(t *testing.T, databaseURL, sql string) int64 {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), databaseURL)
	must(t, err)
	defer conn.Close(t.Context())
	tag, err := conn.Exec(t.Context(), sql)
	must(t, err)
	return tag.RowsAffected()
}

// hungServer returns the address of a server that takes connections and never answers.
func hungServer(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { must(t, listener.Close()) })
	return listener.Addr().String()
}

const readsOrders = `cacheable:   yes
reads:       public.orders
invalidates: nothing
depends on:  public.orders: shows id; knows its rows by id
`

func TestExplain(t *testing.T) {
	e := env{"DATABASE_URL": newDatabase(t)}
	e.run(t, "explain", "SELECT * FROM orders").prints(readsOrders)
	e.run(t, "explain", "--", "-- a comment\nTABLE orders").prints(readsOrders)
	e.runWithInput(t, strings.NewReader("\uFEFFTABLE orders;\r\n"), "explain", "-").prints(readsOrders)
	e.run(t, "explain", "TABLE orders", "-json").
		prints(`{"cacheable":true,"reason":"","reads":["public.orders"],"invalidates":[],"invalidates_all":false,` +
			`"depends_on":["public.orders: shows id; knows its rows by id"],"changes":[]}` + "\n")
	e.run(t, "explain", "-database", e["DATABASE_URL"]+"&search_path=sales", "TABLE orders").
		prints("cacheable:   yes\nreads:       sales.orders\ninvalidates: nothing\ndepends on:  sales.orders: shows id\n")
	const deleteProduct = "DELETE FROM products WHERE id = $1"
	if got := e.run(t, "explain", "-json", deleteProduct); !strings.Contains(got.out, `"depends_on":[],"changes":["public.products: deletes rows`) {
		t.Errorf("%s gave %+v, want its change and no dependencies", deleteProduct, got)
	}

	execute(t, e["DATABASE_URL"], "INSERT INTO orders VALUES (1)")
	for statement, words := range map[string][]string{
		"SELECT * FROM orders WHERE id = $1": {"cacheable:   yes", "depends on:  public.orders: rows where id = $1"},
		"DELETE FROM orders WHERE id = $1":   {"changes:     public.orders: deletes rows where id = $1\n", `changes:     public."Order Lines": deletes rows`},
		"TABLE all_orders":                   {"cacheable:   yes", "public.orders"},
		"SELECT now() FROM orders":           {"cacheable:   no: ", "clock"},
		"DELETE FROM orders":                 {"cacheable:   no: ", `invalidates: public."Order Lines", public.orders`},
		"DROP TABLE orders":                  {"cacheable:   no: ", "invalidates: everything"},
		"SELEKT 1":                           {"cacheable:   no: ", "invalidates: everything"},
		"TABLE missing":                      {"cacheable:   no: ", "missing"},
	} {
		got := e.run(t, "explain", statement)
		for _, word := range words {
			if got.code != 0 || !strings.Contains(got.out, word) {
				t.Errorf("%s gave %+v, want %q", statement, got, word)
			}
		}
	}
	if rows := execute(t, e["DATABASE_URL"], "TABLE orders"); rows != 1 {
		t.Errorf("%d orders are left, want 1: explain must not run its statement", rows)
	}
}

func TestExplainFailures(t *testing.T) {
	env{"DATABASE_URL": postgres.DSN("missing") + "&password=" + password}.run(t, "explain", "SELECT 1").
		fails(1, "check its URL", `"missing" does not exist`)
	env{"DATABASE_URL": testserver.PostgresDSN(hungServer(t), "postgres")}.run(t, "explain", "-timeout", "50ms", "SELECT 1").
		fails(1, "-timeout")

	e := env{"DATABASE_URL": postgres.DSN("postgres")}
	e.runWithInput(t, iotest.ErrReader(io.ErrClosedPipe), "explain", "-").fails(1, "reading the statement")
	e.runWithInput(t, strings.NewReader(strings.Repeat(" ", maxStatement+1)), "explain", "-").fails(2, "over 64 MiB")
}
