package consistency

import (
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestInvalidateTablesTakesNamesAsSQLSpellsThem(t *testing.T) {
	d := harness.NewDatabase(t, `CREATE SCHEMA other; CREATE TABLE other.far AS SELECT 'x' AS v;
		CREATE TABLE "Odd.Name" AS SELECT 'x' AS v; CREATE TABLE "T" AS SELECT 'x' AS v`)
	p, outside := d.Wrapped(harness.CacheAll()), d.Bare()
	bystander := p.Probe(t, harness.ReadU)
	bystander.MissesThenHits("10")

	for _, name := range []string{`t`, `T`, `"t"`, `public.t`, `PUBLIC."t"`, `"T"`, `other.far`, `"Odd.Name"`, `public."Odd.Name"`} {
		read := p.Probe(t, `SELECT max(v) FROM `+name)
		old, _ := read.Read()
		harness.MustExec(t, outside, `UPDATE `+name+` SET v = $1`, name)
		read.Hits(old)

		harness.Must(t, p.Cache.InvalidateTables(t.Context(), name))
		read.MissesThenHits(name)
		bystander.Hits("10")
	}
}

func TestInvalidateTablesReportsUnknownNames(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	read := p.Probe(t, harness.ReadT)
	read.MissesThenHits("one")

	for _, name := range []string{`missing`, `nowhere.t`, `"T"`} {
		err := p.Cache.InvalidateTables(t.Context(), name, "t")
		if !errors.Is(err, querycache.ErrUnknownTable) || !strings.Contains(strings.ToLower(err.Error()), strings.ToLower(strings.Trim(name, `"`))) {
			t.Errorf("%s: got %v, want ErrUnknownTable with the name", name, err)
		}
		// One wrong name must not leave the other tables stale.
		read.MissesThenHits("one")
	}
	for _, name := range []string{``, `"open`, `t; DROP TABLE t`, `a.b.c.d`, "t\x00"} {
		if err := p.Cache.InvalidateTables(t.Context(), name); err == nil || !strings.HasPrefix(err.Error(), "querycache:") {
			t.Errorf("%q: got %v, want an error of querycache's", name, err)
		}
	}
	read.HitsOnSecondRead("one")
}

func TestInvalidateAll(t *testing.T) {
	d := harness.NewDatabase(t)
	p := d.Wrapped(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	p.Probe(t, harness.ReadU).MissesThenHits("10")
	harness.MustExec(t, d.Bare(), `UPDATE t SET v = 'outside'; UPDATE u SET n = 11`)
	p.Probe(t, harness.ReadT).Hits("one")

	harness.Must(t, p.Cache.InvalidateAll(t.Context()))
	p.Probe(t, harness.ReadT).MissesThenHits("outside")
	p.Probe(t, harness.ReadU).MissesThenHits("11")
}

// A read whose rows are already on their way must not put them in the cache
// after an invalidation.
func TestInvalidationOvertakesARead(t *testing.T) {
	const update = `UPDATE t SET v = 'new'`
	for name, change := range map[string]func(t *testing.T, d *harness.Database, p *harness.Pool){
		"write": func(t *testing.T, _ *harness.Database, p *harness.Pool) { harness.MustExec(t, p, update) },
		"InvalidateTables": func(t *testing.T, d *harness.Database, p *harness.Pool) {
			harness.MustExec(t, d.Bare(), update)
			harness.Must(t, p.Cache.InvalidateTables(t.Context(), "t"))
		},
		"InvalidateAll": func(t *testing.T, d *harness.Database, p *harness.Pool) {
			harness.MustExec(t, d.Bare(), update)
			harness.Must(t, p.Cache.InvalidateAll(t.Context()))
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := harness.NewDatabase(t)
			p := d.Wrapped(harness.CacheAll())
			answered := p.Tracer.HoldAfter(t, harness.ReadT)
			slowRead := harness.InBackground(t, func() error { return p.QueryRow(harness.ReadT).Scan(new(string)) })
			answered.Await()

			change(t, d, p)
			answered.Open()
			harness.Must(t, slowRead())
			p.Probe(t, harness.ReadT).MissesThenHits("new")
		})
	}
}

func TestCopyFromThroughTheRawConnection(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	count := p.Probe(t, `SELECT count(*) FROM t`)
	count.MissesThenHits("3")
	p.Probe(t, harness.ReadU).MissesThenHits("10")

	// The second connection has not yet had a reason to reach the server.
	for i, want := range []string{"4", "5"} {
		conn, err := p.Conn(t.Context())
		harness.Must(t, err)
		defer conn.Close()
		harness.Must(t, conn.Raw(func(driverConn any) error {
			pgxConn, err := querycache.PgxConn(t.Context(), driverConn)
			if err != nil {
				return err
			}
			_, err = pgxConn.CopyFrom(t.Context(), pgx.Identifier{"t"}, []string{"id", "v"}, pgx.CopyFromRows([][]any{{10 + i, "copied"}}))
			return err
		}))
		harness.Must(t, p.Cache.InvalidateTables(t.Context(), "t"))
		count.MissesThenHits(want)
		p.Probe(t, harness.ReadU).Hits("10")
	}
}

func TestPgxConnRefusesOtherValues(t *testing.T) {
	for _, value := range []any{nil, "a string"} {
		if conn, err := querycache.PgxConn(t.Context(), value); conn != nil || err == nil {
			t.Errorf("PgxConn(%#v) = %v, %v; want an error", value, conn, err)
		}
	}
}
