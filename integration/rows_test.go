package integration

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
)

const (
	readByID  = `SELECT n FROM many WHERE id = $1`
	writeByID = `UPDATE many SET n = n + 1 WHERE id = $1`
	manyRows  = `CREATE TABLE many (id int PRIMARY KEY, n int); INSERT INTO many SELECT i, 0 FROM generate_series(1, 5000) i`
)

func TestPerTableInvalidatesEveryRow(t *testing.T) {
	d := newDatabase(t, manyRows)
	config := cacheEverything()
	config.PerTable = true
	writes := 0
	for name, write := range writeStyles {
		t.Run(name, func(t *testing.T) {
			p := openPool(t, d.dsn(), newCache(t, config))
			p.probe(t, readByID, 1).fills(strconv.Itoa(writes))
			p.probe(t, readByID, 2).fills("0")
			p.probe(t, readU).fills("10")

			must(t, write(t.Context(), p, `UPDATE many SET n = n + 1 WHERE id = 1`))
			writes++
			p.probe(t, readByID, 1).fills(strconv.Itoa(writes))
			p.probe(t, readByID, 2).fills("0")
			p.probe(t, readU).hits("10")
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
			p := newDatabase(t, manyRows).wrapped(cacheEverything())
			for id := 1; id <= test.keys; id++ {
				p.probe(t, readByID, id).fills("0")
			}
			untouched := p.probe(t, readByID, 5000)
			untouched.fills("0")
			p.probe(t, readT).fills("one")
			p.probe(t, readU).fills("10")
			p.probe(t, `SELECT count(*) FROM many WHERE id = 6000`).fills("0")

			tx, err := p.Begin()
			must(t, err)
			mustExec(t, tx, `UPDATE t SET v = 'first' WHERE id = 1`)
			for i := range test.statements {
				mustExec(t, tx, writeByID, 1+i%test.keys)
			}
			mustExec(t, tx, `INSERT INTO many VALUES (6000, 0)`)
			p.probe(t, readByID, 1).hits("0")
			must(t, tx.Commit())

			for id := 1; id <= test.keys; id++ {
				p.probe(t, readByID, id).misses(strconv.Itoa(test.statements / test.keys))
			}
			p.probe(t, readT).fills("first")
			p.probe(t, `SELECT count(*) FROM many WHERE id = 6000`).fills("1")
			if hit := untouched.is("0"); test.keepsOthers && !hit {
				t.Error("a row that was not written left the cache")
			}
			p.probe(t, readU).settles("10")
		})
	}
}

// The lengths lie around the points at which a list stops being followed value by value.
func TestStatementOfManyKeys(t *testing.T) {
	p := newDatabase(t, manyRows).wrapped(cacheEverything())
	for _, length := range []int{127, 128, 129, 130, 255, 256, 257, 3000} {
		var ids []int
		var args []any
		var literals, parameters []string
		for id := 1; id <= length; id++ {
			ids, args = append(ids, id), append(args, id)
			literals, parameters = append(literals, strconv.Itoa(id)), append(parameters, fmt.Sprint("$", id))
		}
		for _, list := range []twinStatement{
			{sql: "id IN (" + strings.Join(literals, ", ") + ")"},
			{sql: "id IN (" + strings.Join(parameters, ", ") + ")", args: args},
			{sql: "id = ANY('{" + strings.Join(literals, ",") + "}')"},
			{sql: "id = ANY($1)", args: []any{ids}},
		} {
			for _, id := range []int{length - 1, length} {
				mustExec(t, p, `UPDATE many SET n = 0 WHERE n <> 0`)
				sum := p.probe(t, "SELECT sum(n) FROM many WHERE "+list.sql, list.args...)
				sum.fills("0")
				mustExec(t, p, writeByID, id)
				sum.fills("1")

				p.probe(t, readByID, id).fills("1")
				mustExec(t, p, "UPDATE many SET n = 0 WHERE n <> 0 AND "+list.sql, list.args...)
				p.probe(t, readByID, id).fills("0")
			}
		}
	}
}

func TestOtherRowsHitWhileACommitIsInFlight(t *testing.T) {
	const update = `UPDATE t SET v = 'new' WHERE id = 1`
	for name, commits := range map[string]string{"Exec": update, "Query": update, "BeginTx": "commit", "plain SQL": "commit"} {
		t.Run(name, func(t *testing.T) {
			p := newDatabase(t).wrapped(cacheEverything())
			written, other := p.probe(t, readT), p.probe(t, `SELECT v FROM t WHERE id = 2`)
			all := p.probe(t, `SELECT min(v) FROM t`)
			written.fills("one")
			other.fills("two")
			all.fills("one")

			unsent, answered := p.server.holdBefore(t, commits), p.server.holdAfter(t, commits)
			wait := inBackground(t, func() error { return writeStyles[name](t.Context(), p, update) })
			unsent.await()
			written.passesThrough("one")
			all.passesThrough("one")
			other.hits("two")

			unsent.open()
			answered.await()
			written.passesThrough("new")
			all.passesThrough("new")
			other.hits("two")
			p.probe(t, `SELECT v FROM t WHERE id = 3`).fills("three")

			answered.open()
			must(t, wait())
			written.fills("new")
			all.fills("new")
			other.hits("two")
			p.probe(t, `SELECT v FROM t WHERE id = 3`).hits("three")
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
			p := newDatabase(t).wrapped(cacheEverything())
			answered := p.server.holdAfter(t, test.read)
			wait := inBackground(t, func() error { return p.QueryRow(test.read).Scan(new(string)) })
			answered.await()
			mustExec(t, p, test.write)
			answered.open()
			must(t, wait())
			if hit := p.probe(t, test.read).is(test.want); hit != test.kept {
				t.Errorf("hit = %t, want %t", hit, test.kept)
			}
		})
	}
}

func TestCallerDoesNotJoinAReadThatAnInsertOvertook(t *testing.T) {
	const read = `SELECT v FROM t WHERE id = 4`
	p := newDatabase(t).wrapped(cacheEverything())
	answered := p.server.holdAfter(t, read)
	wait := inBackground(t, func() observation { return observe(p.Query(read)) })
	answered.await()
	mustExec(t, p, `INSERT INTO t SELECT 4, 'four'`)
	p.probe(t, read).misses("four")
	answered.open()
	if first := wait(); first.failed() || len(first.Rows) != 0 {
		t.Errorf("the first caller got %+v, want no rows", first)
	}
	p.probe(t, read).settles("four")
}
