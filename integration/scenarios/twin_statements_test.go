package scenarios

import (
	"fmt"

	"pgregory.net/rapid"
)

// A twinStatement is SQL with its arguments.
type twinStatement struct {
	sql  string
	args []any
}

// drawValue returns a small number, spelled as a literal or as a new argument of s.
func (s *twinStatement) drawValue(t *rapid.T) string {
	value := int64(rapid.IntRange(1, twinKeys).Draw(t, "value"))
	if rapid.Bool().Draw(t, "literal") {
		return fmt.Sprint(value)
	}
	s.args = append(s.args, value)
	return fmt.Sprint("$", len(s.args))
}

// drawFilter returns a condition for WHERE. Reads and writes share it, so a new
// way to pin a key needs adding only here.
func (s *twinStatement) drawFilter(t *rapid.T) string {
	switch drawEvenly(t, "filter", "all", "key", "keys", "range", "other column") {
	case "key":
		return "id = " + s.drawValue(t)
	case "keys":
		return "id IN (" + s.drawValue(t) + ", " + s.drawValue(t) + ")"
	case "range":
		return "id > " + s.drawValue(t)
	case "other column":
		return "ref = " + s.drawValue(t)
	default:
		return "true"
	}
}

func readAllOf(source string) twinStatement {
	return twinStatement{sql: "SELECT id, n, ref FROM " + source + " x ORDER BY 1, 2, 3"}
}

// drawRead returns a query that must be cached.
func (is *island) drawRead(t *rapid.T) (s twinStatement) {
	source := is.drawSource(t)
	if rapid.Bool().Draw(t, "join") {
		source = "(" + is.drawJoin(t) + ")"
	}
	columns := drawEvenly(t, "columns", "id, n, ref", "count(*), sum(n), max(ref)")
	s.sql = fmt.Sprintf("SELECT %s FROM %s z WHERE %s ORDER BY 1, 2, 3", columns, source, s.drawFilter(t))
	return s
}

// drawWrite returns a write that takes only row locks, and so blocks no reader.
func (is *island) drawWrite(t *rapid.T) (s twinStatement) {
	if len(is.writers) > 0 && drawEvenly(t, "by function", false, false, true) {
		return twinStatement{sql: drawEvenly(t, "writer", is.writers...)}
	}
	target := drawEvenly(t, "target", is.targets...)
	switch drawEvenly(t, "write", "update", "update", "move", "insert", "refill", "upsert", "delete", "with", "merge") {
	case "update":
		s.sql = fmt.Sprintf("UPDATE %s SET n = n + 1 WHERE %s", target, s.drawFilter(t))
	case "move":
		s.sql = fmt.Sprintf("UPDATE %s SET id = id + %d WHERE %s", target, twinKeys+1, s.drawFilter(t))
	case "insert":
		s.sql = fmt.Sprintf("INSERT INTO %s (id) VALUES (%s + 4)", target, s.drawValue(t))
	case "refill":
		s.sql = fmt.Sprintf("INSERT INTO %[1]s (id, n) SELECT i, 0 FROM generate_series(1, %[2]d) i WHERE i NOT IN (SELECT id FROM %[1]s)",
			target, twinKeys)
	case "upsert":
		s.sql = fmt.Sprintf("INSERT INTO %s AS x (id) VALUES (%s) ON CONFLICT (id) DO UPDATE SET n = x.n + 1", target, s.drawValue(t))
	case "delete":
		s.sql = fmt.Sprintf("DELETE FROM %s WHERE %s", target, s.drawFilter(t))
	case "with":
		s.sql = fmt.Sprintf("WITH w AS (UPDATE %s SET n = n + 1 WHERE %s RETURNING id) SELECT count(*) FROM w", target, s.drawFilter(t))
	case "merge":
		s.sql = fmt.Sprintf("MERGE INTO %s x USING (SELECT %s::int AS id) y ON x.id = y.id "+
			"WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT (id) VALUES (y.id)",
			drawEvenly(t, "table", is.tables...), s.drawValue(t))
	}
	return s
}

// drawLockingWrite returns a write that locks a whole relation.
func (is *island) drawLockingWrite(t *rapid.T) twinStatement {
	if len(is.refreshes) > 0 && drawEvenly(t, "refresh", true, true, false) {
		return twinStatement{sql: drawEvenly(t, "view", is.refreshes...)}
	}
	return twinStatement{sql: "TRUNCATE " + drawEvenly(t, "table", is.tables...) + " CASCADE"}
}

// drawSessionChange returns a statement that changes what names mean or which rows show.
func drawSessionChange(t *rapid.T) twinStatement {
	setting := drawEvenly(t, "setting",
		[]string{"search_path", "other, public", "other, public", "public"},
		[]string{"role", "reader1", "reader2", "none"},
		[]string{"app.tenant", "1", "2", "3"})
	name, value := setting[0], drawEvenly(t, "value", setting[1:]...)
	switch drawEvenly(t, "spelling", "set", "set", "set_config", "set_config", "local", "reset") {
	case "set":
		return twinStatement{sql: fmt.Sprintf("SET %s = %s", name, value)}
	case "set_config":
		return twinStatement{sql: "SELECT set_config($1, $2, false)", args: []any{name, value}}
	case "local":
		return twinStatement{sql: fmt.Sprintf("SET LOCAL %s = %s", name, value)}
	default:
		return twinStatement{sql: "RESET " + drawEvenly(t, "what", name, "ALL")}
	}
}
