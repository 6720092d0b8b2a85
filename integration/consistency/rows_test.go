//nolint:rowserrcheck // harness.Observe checks rows.Err, which the linter cannot see from here
package consistency

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

const (
	readByID  = `SELECT n FROM many WHERE id = $1`
	writeByID = `UPDATE many SET n = n + 1 WHERE id = $1`
	manyRows  = `CREATE TABLE many (id int PRIMARY KEY, n int); INSERT INTO many SELECT i, 0 FROM generate_series(1, 5000) i`
)

func TestPerTableInvalidatesEveryRow(t *testing.T) {
	d := harness.NewDatabase(t, manyRows)
	writes := 0
	for name, write := range harness.WriteStyles {
		t.Run(name, func(t *testing.T) {
			p := harness.OpenPool(t, d.DSN(), harness.NewCache(t, perTableConfig()))
			p.Probe(t, readByID, 1).MissesThenHits(strconv.Itoa(writes))
			p.Probe(t, readByID, 2).MissesThenHits("0")
			p.Probe(t, harness.ReadU).MissesThenHits("10")

			harness.Must(t, write(t.Context(), p, `UPDATE many SET n = n + 1 WHERE id = 1`))
			writes++
			p.Probe(t, readByID, 1).MissesThenHits(strconv.Itoa(writes))
			p.Probe(t, readByID, 2).MissesThenHits("0")
			p.Probe(t, harness.ReadU).Hits("10")
		})
	}
}

func TestTransactionOfManyKeys(t *testing.T) {
	for _, test := range []struct {
		name             string
		statements, keys int
		keepsOthers      bool
	}{
		{"hundreds of keys", 500, 500, true},
		{"a few keys, thousands of times", 3000, 10, true},
		{"thousands of keys", 3000, 3000, false},
	} {
		t.Run(test.name, func(t *testing.T) {
			p := harness.NewDatabase(t, manyRows).Wrapped(harness.CacheAll())
			for id := 1; id <= test.keys; id++ {
				p.Probe(t, readByID, id).MissesThenHits("0")
			}
			untouched := p.Probe(t, readByID, 5000)
			untouched.MissesThenHits("0")
			p.Probe(t, harness.ReadT).MissesThenHits("one")
			p.Probe(t, harness.ReadU).MissesThenHits("10")
			p.Probe(t, `SELECT count(*) FROM many WHERE id = 6000`).MissesThenHits("0")

			tx, err := p.Begin()
			harness.Must(t, err)
			harness.MustExec(t, tx, `UPDATE t SET v = 'first' WHERE id = 1`)
			for i := range test.statements {
				harness.MustExec(t, tx, writeByID, 1+i%test.keys)
			}
			harness.MustExec(t, tx, `INSERT INTO many VALUES (6000, 0)`)
			p.Probe(t, readByID, 1).Hits("0")
			harness.Must(t, tx.Commit())

			for id := 1; id <= test.keys; id++ {
				p.Probe(t, readByID, id).Misses(strconv.Itoa(test.statements / test.keys))
			}
			p.Probe(t, harness.ReadT).MissesThenHits("first")
			p.Probe(t, `SELECT count(*) FROM many WHERE id = 6000`).MissesThenHits("1")
			if hit := untouched.Is("0"); test.keepsOthers && !hit {
				t.Error("a row that was not written left the cache")
			}
			p.Probe(t, harness.ReadU).HitsOnSecondRead("10")
		})
	}
}

// The lengths lie around the points at which a list stops being followed value by value.
func TestStatementOfManyKeys(t *testing.T) {
	p := harness.NewDatabase(t, manyRows).Wrapped(harness.CacheAll())
	for _, length := range []int{127, 128, 129, 130, 255, 256, 257, 3000} {
		var ids []int
		var args []any
		var literals, parameters []string
		for id := 1; id <= length; id++ {
			ids, args = append(ids, id), append(args, id)
			literals, parameters = append(literals, strconv.Itoa(id)), append(parameters, fmt.Sprint("$", id))
		}
		for _, list := range []struct {
			sql  string
			args []any
		}{
			{sql: "id IN (" + strings.Join(literals, ", ") + ")"},
			{sql: "id IN (" + strings.Join(parameters, ", ") + ")", args: args},
			{sql: "id = ANY('{" + strings.Join(literals, ",") + "}')"},
			{sql: "id = ANY($1)", args: []any{ids}},
		} {
			for _, id := range []int{length - 1, length} {
				harness.MustExec(t, p, `UPDATE many SET n = 0 WHERE n <> 0`)
				sum := p.Probe(t, "SELECT sum(n) FROM many WHERE "+list.sql, list.args...)
				sum.MissesThenHits("0")
				harness.MustExec(t, p, writeByID, id)
				sum.MissesThenHits("1")

				p.Probe(t, readByID, id).MissesThenHits("1")
				harness.MustExec(t, p, "UPDATE many SET n = 0 WHERE n <> 0 AND "+list.sql, list.args...)
				p.Probe(t, readByID, id).MissesThenHits("0")
			}
		}
	}
}

func TestOtherRowsHitWhileACommitIsInFlight(t *testing.T) {
	const update = `UPDATE t SET v = 'new' WHERE id = 1`
	for name, commits := range map[string]string{"Exec": update, "Query": update, "BeginTx": "commit", "plain SQL": "commit"} {
		t.Run(name, func(t *testing.T) {
			p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
			written, other := p.Probe(t, harness.ReadT), p.Probe(t, `SELECT v FROM t WHERE id = 2`)
			all := p.Probe(t, `SELECT min(v) FROM t`)
			written.MissesThenHits("one")
			other.MissesThenHits("two")
			all.MissesThenHits("one")

			unsent, answered := p.Tracer.HoldBefore(t, commits), p.Tracer.HoldAfter(t, commits)
			wait := harness.InBackground(t, func() error { return harness.WriteStyles[name](t.Context(), p, update) })
			unsent.Await()
			written.PassesThrough("one")
			all.PassesThrough("one")
			other.Hits("two")

			unsent.Open()
			answered.Await()
			written.PassesThrough("new")
			all.PassesThrough("new")
			other.Hits("two")
			p.Probe(t, `SELECT v FROM t WHERE id = 3`).MissesThenHits("three")

			answered.Open()
			harness.Must(t, wait())
			written.MissesThenHits("new")
			all.MissesThenHits("new")
			other.Hits("two")
			p.Probe(t, `SELECT v FROM t WHERE id = 3`).Hits("three")
		})
	}
}

// Whether a read depends on inserts is known only once its rows are in, and by then an insert
// may have come and gone.
func TestReadOvertakenByAWrite(t *testing.T) {
	const read = `SELECT v FROM t WHERE id IN (3, 4) ORDER BY id DESC`
	const readFound = `SELECT v FROM t WHERE id = 3`
	for _, test := range []struct {
		name, read, write, want string
		kept                    bool
	}{
		{"a missing key is generated", read, `INSERT INTO t SELECT 4, 'four'`, "four", false},
		{"a missing key is given", read, `INSERT INTO t VALUES (4, 'four')`, "four", false},
		{"a found row changes", readFound, `UPDATE t SET v = 'new' WHERE id = 3`, "new", false},
		{"another row changes", readFound, `UPDATE t SET v = 'new' WHERE id = 2`, "three", true},
	} {
		t.Run(test.name, func(t *testing.T) {
			p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
			answered := p.Tracer.HoldAfter(t, test.read)
			wait := harness.InBackground(t, func() error { return p.QueryRow(test.read).Scan(new(string)) })
			answered.Await()
			harness.MustExec(t, p, test.write)
			answered.Open()
			harness.Must(t, wait())
			if hit := p.Probe(t, test.read).Is(test.want); hit != test.kept {
				t.Errorf("hit = %t, want %t", hit, test.kept)
			}
		})
	}
}

func TestCallerDoesNotJoinAReadThatAnInsertOvertook(t *testing.T) {
	const read = `SELECT v FROM t WHERE id = 4`
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	answered := p.Tracer.HoldAfter(t, read)
	wait := harness.InBackground(t, func() harness.Observation { return harness.Observe(p.Query(read)) })
	answered.Await()
	harness.MustExec(t, p, `INSERT INTO t SELECT 4, 'four'`)
	p.Probe(t, read).Misses("four")
	answered.Open()
	if first := wait(); first.Failed() || len(first.Rows) != 0 {
		t.Errorf("the first caller got %+v, want no rows", first)
	}
	p.Probe(t, read).HitsOnSecondRead("four")
}
