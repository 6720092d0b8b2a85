//go:build go1.27

package driver

import (
	"context"
	"database/sql"
	"fmt"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// scanned describes what scanning each row into a new value of that type gives.
func scanned(t *testing.T, db *sql.DB, query string, into reflect.Type) (all []string) {
	rows, err := db.QueryContext(t.Context(), query)
	harness.Must(t, err)
	defer rows.Close()
	for rows.Next() {
		dest := reflect.New(into)
		err := rows.Scan(dest.Interface())
		all = append(all, fmt.Sprintf("%v, failed: %t", dest.Elem(), err != nil))
	}
	harness.Must(t, rows.Err())
	return all
}

type mood string

var directScans = []struct {
	expression string
	into       reflect.Type
}{
	{`ARRAY[id, 2]::int8[]`, reflect.TypeFor[[]int64]()},
	{`ARRAY[v, 'a,"b']`, reflect.TypeFor[[]string]()},
	{`ARRAY[ARRAY[1], ARRAY[id]]`, reflect.TypeFor[[][]int32]()},
	{`NULL::int[]`, reflect.TypeFor[[]int32]()},
	{`ARRAY[id, NULL]`, reflect.TypeFor[[]int32]()},
	{`ARRAY[id]`, reflect.TypeFor[pgtype.FlatArray[int32]]()},
	{`int4range(id, 5)`, reflect.TypeFor[pgtype.Range[pgtype.Int4]]()},
	{`jsonb_build_object('a', id)`, reflect.TypeFor[map[string]int]()},
	{`'10.0.0.0/8'::cidr`, reflect.TypeFor[netip.Prefix]()},
	{`md5(v)::uuid`, reflect.TypeFor[[16]byte]()},
	{`'\x00ff'::bytea`, reflect.TypeFor[pgtype.PreallocBytes]()},
	{`ARRAY[id]`, reflect.TypeFor[string]()},
	{`v`, reflect.TypeFor[mood]()},
	{`id`, reflect.TypeFor[sql.NullInt16]()},
	{`id`, reflect.TypeFor[[]string]()},
	{`timestamptz '2024-01-01 00:00+00'`, reflect.TypeFor[time.Time]()},
}

func TestScanningStraightIntoGoValues(t *testing.T) {
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		bare, p := d.Bare(mode), d.Wrapped(harness.CacheAll(), mode)
		p.SetMaxIdleConns(0) // so that hits come on connections that have not been made
		streaming := d.Wrapped(querycache.Config{Policy: querycache.CacheAll(), MaxEntryBytes: 1}, mode)
		for _, test := range directScans {
			query := "SELECT " + test.expression + " FROM t ORDER BY id"
			want := scanned(t, bare.DB, query, test.into)
			for _, db := range []*sql.DB{p.DB, p.DB, streaming.DB} {
				if got := scanned(t, db, query, test.into); !reflect.DeepEqual(got, want) {
					t.Errorf("%s into %v: got %q, want %q", test.expression, test.into, got, want)
				}
			}
			if n := p.Tracer.Count(query); n != 1 {
				t.Errorf("%s reached the server %d times, want once", query, n)
			}
		}
	})
}

func TestScanningARegisteredTypeOnAHit(t *testing.T) {
	d := harness.NewDatabase(t, `CREATE TYPE mood AS ENUM ('low', 'high')`)
	config, err := pgx.ParseConfig(d.DSN())
	harness.Must(t, err)
	cache := harness.NewCache(t, harness.CacheAll())
	db := sql.OpenDB(cache.Connector(stdlib.GetConnector(*config, stdlib.OptionAfterConnect(func(ctx context.Context, conn *pgx.Conn) error {
		types, err := conn.LoadTypes(ctx, []string{"mood", "_mood"})
		conn.TypeMap().RegisterTypes(types)
		return err
	}))))
	defer db.Close()
	db.SetMaxIdleConns(0)
	for range 2 {
		if got := scanned(t, db, `SELECT '{low,high}'::mood[]`, reflect.TypeFor[[]string]()); fmt.Sprint(got) != "[[low high], failed: false]" {
			t.Errorf("got %q", got)
		}
	}
	if hits := cache.Stats().Hits; hits != 1 {
		t.Errorf("%d hits, want 1", hits)
	}
}
