package main

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/testserver"
)

var readLine = regexp.MustCompile(`(?m)[\d.]+ ms  (hit|miss) +(.*)$`)

func checkTour(t *testing.T, databaseURL string) {
	t.Helper()
	var out strings.Builder
	if err := run(t.Context(), &out, databaseURL); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	var got []string
	for _, match := range readLine.FindAllStringSubmatch(out.String(), -1) {
		got = append(got, match[1]+" "+match[2])
	}
	want := []string{
		"miss cocoa, 66667 sold", "hit cocoa, 66667 sold",
		"miss tea, 67166 sold", "hit tea, 67166 sold",
		"hit tea, 67166 sold",
		"miss cocoa, 76667 sold", "hit cocoa, 76667 sold",
	}
	if !slices.Equal(got, want) {
		t.Errorf("the reads were\n%q, want\n%q in\n%s", got, want, &out)
	}
}

func TestOnThrowawayServer(t *testing.T) { checkTour(t, "") }

func TestLeavesAnExistingServerAsItWas(t *testing.T) {
	server, err := testserver.StartPostgres()
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	conn, err := pgx.Connect(t.Context(), server.DSN("postgres"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	if _, err := conn.Exec(t.Context(), `CREATE TABLE orders AS SELECT 1 AS product_id, 1 AS quantity`); err != nil {
		t.Fatal(err)
	}

	checkTour(t, server.DSN("postgres"))

	var orders, schemas int
	err = conn.QueryRow(t.Context(), `SELECT
		(SELECT count(*) FROM public.orders),
		(SELECT count(*) FROM pg_namespace WHERE nspname LIKE 'querycache%')`).Scan(&orders, &schemas)
	if err != nil || orders != 1 || schemas != 0 {
		t.Errorf("found %d rows in the user's table and %d schemas of ours, %v; want 1 and 0", orders, schemas, err)
	}
}
