package scenarios

import (
	"fmt"
	"slices"

	"pgregory.net/rapid"
)

// A rowScript is a random scenario about invalidation by row. It keeps every key of two small
// tables cached, and reads them all again after each write. Each hit that it demands follows a
// write to the table that was read.
type rowScript struct {
	twinScript
	tables   [2]*keyedTable
	queries  []twinStatement // drawn earlier, and asked again after writes
	features int
}

func drawRowScenario(t *rapid.T) scenario {
	s := &rowScript{}
	s.name = "random rows"
	for i, name := range []string{"p", "q"} {
		table, setup := drawKeyedTable(t, name)
		s.tables[i], s.setup = table, append(s.setup, setup...)
	}
	for range drawEvenly(t, "features", 0, 1, 2, 3) {
		s.setup = append(s.setup, s.drawFeature(t))
	}
	s.addQueries(t)
	for range drawEvenly(t, "episodes", 1, 20, 30, 40) {
		drawEvenly(t, "episode",
			s.anyWrite, s.anyWrite, s.anyWrite, s.anyWrite, s.anyWrite, s.anyWrite, s.anyWrite, s.anyTransaction, s.anyTransaction,
			s.writeOtherKeys, s.writeOtherKeys, s.writeOtherKeys, s.generateKeys, s.generateKeys, s.addQueries, s.addFeature,
		)(t)
		conn, _ := drawConns(t)
		s.readEverything(conn)
	}
	return s.scenario
}

func (s *rowScript) drawTable(t *rapid.T) *keyedTable { return drawEvenly(t, "table", s.tables[:]...) }

func (s *rowScript) drawFeature(t *rapid.T) string {
	s.features++
	name := fmt.Sprint("feature", s.features)
	if rapid.Bool().Draw(t, "last table") {
		return s.tables[1].drawFeature(t, name, nil)
	}
	return s.tables[0].drawFeature(t, name, s.tables[1])
}

func (s *rowScript) addFeature(t *rapid.T) { s.exec("a", s.drawFeature(t)) }

func (s *rowScript) addQueries(t *rapid.T) {
	for range 10 {
		query := drawRowRead(t, s.drawTable(t).name, s.drawTable(t).name)
		s.queries = append(s.queries, query)
		s.add("a", "query", query)
	}
}

func (s *rowScript) readEverything(conn string) {
	for _, table := range s.tables {
		for _, c := range keyColumns {
			for _, key := range everyKey {
				query := fmt.Sprintf("SELECT x::text FROM %s x WHERE %s = $1 ORDER BY 1", table.name, c.name)
				s.add(conn, "query", twinStatement{sql: query, args: []any{c.text(key)}})
			}
		}
	}
	for _, query := range s.queries {
		s.add(conn, "query", query)
	}
}

func (s *rowScript) anyWrite(t *rapid.T) {
	conn, _ := drawConns(t)
	s.add(conn, "exec", drawRowWrite(t, s.drawTable(t).name, s.drawTable(t).name))
}

func (s *rowScript) anyTransaction(t *rapid.T) {
	writer, watcher := drawConns(t)
	s.add(writer, "begin", twinStatement{})
	for range rapid.IntRange(2, 4).Draw(t, "writes") {
		s.exec(writer, "SAVEPOINT p")
		s.add(writer, "exec", drawRowWrite(t, s.drawTable(t).name, s.drawTable(t).name))
		if drawEvenly(t, "undo", false, false, true) {
			s.exec(writer, "ROLLBACK TO p")
		}
	}
	s.readEverything(watcher)
	s.add(writer, drawEvenly(t, "end", "commit", "commit", "commit", "rollback"), twinStatement{})
}

// keep makes the writes, alone or in a transaction, and demands that the read stays cached.
func (s *rowScript) keep(t *rapid.T, table *keyedTable, read twinStatement, writes ...twinStatement) {
	writer, watcher := drawConns(t)
	s.add(watcher, "warm", read)
	if rapid.Bool().Draw(t, "in a transaction") {
		writes = slices.Concat([]twinStatement{{sql: "BEGIN"}}, writes, []twinStatement{{sql: "COMMIT"}})
	}
	for _, write := range writes {
		s.add(writer, "exec", write)
	}
	if table.wild {
		s.add(watcher, "query", read)
	} else {
		s.add(watcher, "kept", read)
	}
}

// writeOtherKeys reads some values of a column, and writes others.
func (s *rowScript) writeOtherKeys(t *rapid.T) {
	table, c := s.drawTable(t), drawEvenly(t, "column", keyColumns...)
	keys := rapid.Permutation(everyKey).Draw(t, "keys")
	some := func(keys []int) []int { return keys[:drawEvenly(t, "count", 1, 1, 2, 3)] }

	var read twinStatement
	read.sql = fmt.Sprintf(drawEvenly(t, "shape",
		"SELECT x::text FROM %s x WHERE %s ORDER BY 1",
		"SELECT x::text FROM %s x WHERE n >= 0 AND %s ORDER BY 1 LIMIT 1",
		"SELECT count(*), sum(n) FROM %s x WHERE %s",
		"SELECT x::text, v FROM %s x LEFT JOIN t ON t.id = x.ref WHERE %s ORDER BY 1",
		"SELECT v FROM t WHERE id IN (SELECT ref FROM %s x WHERE %s) ORDER BY 1",
	), table.name, read.drawPin(t, c, some(keys)...))

	writes := make([]twinStatement, drawEvenly(t, "writes", 1, 1, 2))
	for i := range writes {
		w, others := &writes[i], keys[3+i:]
		switch drawEvenly(t, "write", "update", "update", "delete", "insert") {
		case "update":
			w.sql = fmt.Sprintf("UPDATE %s x SET n = n + 1 WHERE %s", table.name, w.drawPin(t, c, some(others)...))
		case "delete":
			w.sql = fmt.Sprintf("DELETE FROM %s x WHERE %s", table.name, w.drawPin(t, c, others[0]))
		case "insert":
			w.sql = fmt.Sprintf("INSERT INTO %s (%s) VALUES (%s) ON CONFLICT DO NOTHING", table.name, c.name, w.drawKeyValue(t, c, others[0]))
		}
	}
	s.keep(t, table, read, writes...)
}

// generateKeys finds a row by a unique key, and adds rows whose keys the cache cannot know.
func (s *rowScript) generateKeys(t *rapid.T) {
	table, key := s.drawTable(t), drawKey(t)
	code, uid := codeColumn.text(key), uidColumn.text(key)
	s.exec("a", fmt.Sprintf("DELETE FROM %s WHERE id = %d OR code = '%s' OR uid = '%s'", table.name, key, code, uid))
	s.exec("a", fmt.Sprintf("INSERT INTO %s (id, code, uid) VALUES (%d, '%s', '%s')", table.name, key, code, uid))

	var read twinStatement
	read.sql = fmt.Sprintf("SELECT x::text FROM %s x WHERE %s ORDER BY 1", table.name, read.drawPin(t, drawEvenly(t, "column", table.unique...), key))
	rows := drawEvenly(t, "rows", "DEFAULT VALUES", "(n) VALUES (1), (2)", "SELECT "+rowOf(drawKey(t)))
	s.keep(t, table, read, twinStatement{sql: fmt.Sprintf("INSERT INTO %s %s ON CONFLICT DO NOTHING", table.name, rows)})
}
