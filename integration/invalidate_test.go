package integration

import (
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

func TestInvalidateTablesTakesNamesAsSQLSpellsThem(t *testing.T) {
	d := newDatabase(t, `CREATE SCHEMA other; CREATE TABLE other.far AS SELECT 'x' AS v;
		CREATE TABLE "Odd.Name" AS SELECT 'x' AS v; CREATE TABLE "T" AS SELECT 'x' AS v`)
	p, outside := d.wrapped(cacheEverything()), d.bare()
	bystander := p.probe(t, readU)
	bystander.fills("10")

	for _, name := range []string{`t`, `T`, `"t"`, `public.t`, `PUBLIC."t"`, `"T"`, `other.far`, `"Odd.Name"`, `public."Odd.Name"`} {
		read := p.probe(t, `SELECT max(v) FROM `+name)
		old, _ := read.read()
		mustExec(t, outside, `UPDATE `+name+` SET v = $1`, name)
		read.hits(old)

		must(t, p.cache.InvalidateTables(t.Context(), name))
		read.fills(name)
		bystander.hits("10")
	}
}

func TestInvalidateTablesReportsUnknownNames(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	read := p.probe(t, readT)
	read.fills("one")

	for _, name := range []string{`missing`, `nowhere.t`, `"T"`} {
		err := p.cache.InvalidateTables(t.Context(), name, "t")
		if !errors.Is(err, querycache.ErrUnknownTable) || !strings.Contains(strings.ToLower(err.Error()), strings.ToLower(strings.Trim(name, `"`))) {
			t.Errorf("%s: got %v, want ErrUnknownTable with the name", name, err)
		}
		// One wrong name must not leave the other tables stale.
		read.fills("one")
	}
	for _, name := range []string{``, `"open`, `t; DROP TABLE t`, `a.b.c.d`, "t\x00"} {
		if err := p.cache.InvalidateTables(t.Context(), name); err == nil || !strings.HasPrefix(err.Error(), "querycache:") {
			t.Errorf("%q: got %v, want an error of querycache's", name, err)
		}
	}
	read.settles("one")
}

func TestInvalidateAll(t *testing.T) {
	d := newDatabase(t)
	p := d.wrapped(cacheEverything())
	p.probe(t, readT).fills("one")
	p.probe(t, readU).fills("10")
	mustExec(t, d.bare(), `UPDATE t SET v = 'outside'; UPDATE u SET n = 11`)
	p.probe(t, readT).hits("one")

	must(t, p.cache.InvalidateAll(t.Context()))
	p.probe(t, readT).fills("outside")
	p.probe(t, readU).fills("11")
}

// A read whose rows are already on their way must not put them in the cache
// after an invalidation.
func TestInvalidationOvertakesARead(t *testing.T) {
	const update = `UPDATE t SET v = 'new'`
	for name, change := range map[string]func(t *testing.T, d *database, p *pool){
		"write": func(t *testing.T, _ *database, p *pool) { mustExec(t, p, update) },
		"InvalidateTables": func(t *testing.T, d *database, p *pool) {
			mustExec(t, d.bare(), update)
			must(t, p.cache.InvalidateTables(t.Context(), "t"))
		},
		"InvalidateAll": func(t *testing.T, d *database, p *pool) {
			mustExec(t, d.bare(), update)
			must(t, p.cache.InvalidateAll(t.Context()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDatabase(t)
			p := d.wrapped(cacheEverything())
			answered := p.server.holdAfter(t, readT)
			slowRead := inBackground(t, func() error { return p.QueryRow(readT).Scan(new(string)) })
			answered.await()

			change(t, d, p)
			answered.open()
			must(t, slowRead())
			p.probe(t, readT).fills("new")
		})
	}
}

func TestCopyFromThroughTheRawConnection(t *testing.T) {
	p := newDatabase(t).wrapped(cacheEverything())
	count := p.probe(t, `SELECT count(*) FROM t`)
	count.fills("3")
	p.probe(t, readU).fills("10")

	// The second connection has not yet had a reason to reach the server.
	for i, want := range []string{"4", "5"} {
		conn, err := p.Conn(t.Context())
		must(t, err)
		defer conn.Close()
		must(t, conn.Raw(func(driverConn any) error {
			pgxConn, err := querycache.PgxConn(t.Context(), driverConn)
			if err != nil {
				return err
			}
			_, err = pgxConn.CopyFrom(t.Context(), pgx.Identifier{"t"}, []string{"id", "v"}, pgx.CopyFromRows([][]any{{10 + i, "copied"}}))
			return err
		}))
		must(t, p.cache.InvalidateTables(t.Context(), "t"))
		count.fills(want)
		p.probe(t, readU).hits("10")
	}
}

func TestPgxConnRefusesOtherValues(t *testing.T) {
	for _, value := range []any{nil, "a string"} {
		if conn, err := querycache.PgxConn(t.Context(), value); conn != nil || err == nil {
			t.Errorf("PgxConn(%#v) = %v, %v; want an error", value, conn, err)
		}
	}
}
