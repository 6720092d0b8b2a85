package scenarios

import (
	"fmt"
	"strings"

	"pgregory.net/rapid"
)

func (s *twinStatement) argument(value any) string {
	s.args = append(s.args, value)
	return fmt.Sprint("$", len(s.args))
}

// drawKeyValue returns a value of the column, as a literal or an argument that must pin it.
func (s *twinStatement) drawKeyValue(t *rapid.T, c keyColumn, key int) string {
	text, number := c.drawText(t, key), c == idColumn || c == refColumn
	value := "'" + text + "'"
	switch form := drawEvenly(t, "form", "string", "string argument", "number", "number argument"); {
	case form == "number" && number:
		value = text
	case form == "number argument" && number:
		value = s.argument(int64(key))
	case strings.HasSuffix(form, "argument"):
		value = s.argument(text)
	}
	return value + drawEvenly(t, "cast", "", "", "::"+c.sqlType)
}

// drawPin returns a condition that must pin a column of the relation x to the keys.
func (s *twinStatement) drawPin(t *rapid.T, c keyColumn, keys ...int) string {
	column := fmt.Sprintf(drawEvenly(t, "name", "x.%s", `"x"."%s"`), c.name)
	var texts []string
	for _, key := range keys {
		texts = append(texts, c.drawText(t, key))
	}
	switch form := drawEvenly(t, "pin", "equal", "equal", "mirrored", "in", "slice", "array"); {
	case form == "equal" && len(keys) == 1:
		return column + " = " + s.drawKeyValue(t, c, keys[0])
	case form == "mirrored" && len(keys) == 1:
		return s.drawKeyValue(t, c, keys[0]) + " = " + column
	case form == "slice" && (c == codeColumn || c == uidColumn):
		return column + " = ANY(" + s.argument(texts) + ")"
	case form == "slice":
		var numbers []int64
		for _, key := range keys {
			numbers = append(numbers, int64(key))
		}
		return column + " = ANY(" + s.argument(numbers) + ")"
	case form == "array":
		return column + " = ANY('{" + strings.Join(texts, ",") + "}')"
	}
	var values []string
	for _, key := range keys {
		values = append(values, s.drawKeyValue(t, c, key))
	}
	return column + " IN (" + strings.Join(values, ", ") + ")"
}

// drawCondition returns a condition on the relation x, which may pin it or only seem to.
func (s *twinStatement) drawCondition(t *rapid.T) string {
	c, key := drawEvenly(t, "column", keyColumns...), drawKey(t)
	switch drawEvenly(t, "condition", "one", "one", "one", "one", "two", "two", "and", "or", "not", "computed", "range") {
	case "two":
		return s.drawPin(t, c, key, drawKey(t))
	case "and":
		return s.drawPin(t, c, key, drawKey(t)) + " AND " + s.drawPin(t, drawEvenly(t, "second", keyColumns...), key)
	case "or":
		return "(" + s.drawPin(t, c, key) + " OR " + s.drawPin(t, drawEvenly(t, "second", keyColumns...), drawKey(t)) + ")"
	case "not":
		return "NOT " + s.drawPin(t, c, key) + " AND x.id < 4"
	case "computed":
		return "x." + c.name + " = " + c.computed(key)
	case "range":
		return fmt.Sprint("x.id BETWEEN ", key, " AND ", key+1)
	}
	return s.drawPin(t, c, key)
}

// drawRowRead returns a query of one table, which may be joined with the other or itself.
func drawRowRead(t *rapid.T, table, other string) (s twinStatement) {
	shape := drawEvenly(t, "shape",
		"SELECT x::text FROM {x} WHERE {pin} ORDER BY 1",
		"SELECT x::text FROM {x} WHERE {pin} AND n % 2 = 0 ORDER BY 1 DESC LIMIT 1",
		"SELECT x::text FROM ONLY {x} WHERE {pin} ORDER BY 1",
		"SELECT count(*), sum(n) FROM {x} WHERE {pin}",
		"SELECT n FROM {x} WHERE {pin} GROUP BY ROLLUP (n) ORDER BY 1",
		"SELECT x::text, generate_series(1, 2) FROM {x} WHERE {pin} ORDER BY 1, 2",
		"SELECT x::text FROM {x} WHERE {pin} UNION SELECT 'none' ORDER BY 1",
		"SELECT EXISTS (SELECT FROM {x} WHERE {pin})",
		"SELECT x::text, i FROM {x}, generate_series(1, 2) i WHERE {pin} ORDER BY 1, 2",
		"SELECT x::text, y::text FROM {x} JOIN {y} ON y.ref = x.id WHERE {pin} ORDER BY 1, 2",
		"SELECT x::text, y::text FROM {x} JOIN {y} ON y.id = 1 AND {pin} ORDER BY 1, 2",
		"SELECT x::text, y::text FROM {x} LEFT JOIN {y} ON y.id = 1 AND {pin} ORDER BY 1, 2",
		"SELECT x::text, y::text FROM {y} LEFT JOIN {x} ON {pin} WHERE y.id = 1 ORDER BY 1, 2",
		"SELECT x::text, y::text FROM {x} FULL JOIN {y} USING (id) WHERE {pin} ORDER BY 1, 2",
		"SELECT y::text FROM {y} WHERE id = 2 AND NOT EXISTS (SELECT FROM {x} WHERE {pin}) ORDER BY 1",
		"WITH w AS (SELECT x::text FROM {x} WHERE {pin}) SELECT x FROM (SELECT) e LEFT JOIN w ON true ORDER BY 1",
	)
	s.sql = strings.NewReplacer("{x}", table+" x", "{y}", other+" y", "{pin}", s.drawCondition(t)).Replace(shape)
	return s
}

// drawRow returns the key columns of a new row. All but ref have the key, or are null.
func (s *twinStatement) drawRow(t *rapid.T, key int) string {
	var values []string
	for _, c := range keyColumns {
		switch form := drawEvenly(t, "value", "pinned", "pinned", "pinned", "computed", "default"); {
		case form == "default":
			values = append(values, "DEFAULT")
		case form == "computed":
			values = append(values, c.computed(key))
		case c == refColumn:
			values = append(values, s.drawKeyValue(t, c, drawEvenly(t, "ref", 1, 2, key)))
		default:
			values = append(values, s.drawKeyValue(t, c, key))
		}
	}
	return "(" + strings.Join(values, ", ") + ")"
}

// drawRowWrite returns any write of the table.
func drawRowWrite(t *rapid.T, table, other string) (s twinStatement) {
	c, key := drawEvenly(t, "column", keyColumns...), drawKey(t)
	switch drawEvenly(t, "write",
		"update", "update", "update", "move", "move", "delete", "delete", "insert", "insert", "insert", "two rows",
		"generated", "select", "upsert", "from", "with", "merge", "two statements") {
	case "update":
		s.sql = fmt.Sprintf("UPDATE %s x SET n = n + 1 WHERE %s", table, s.drawCondition(t))
	case "move":
		s.sql = fmt.Sprintf("UPDATE %s x SET n = n + 1, %s = %s WHERE %s", table, c.name, s.drawKeyValue(t, c, key), s.drawCondition(t))
	case "delete":
		s.sql = fmt.Sprintf("DELETE FROM %s x WHERE %s", table, s.drawCondition(t))
	case "insert":
		s.sql = fmt.Sprintf("INSERT INTO %s VALUES %s ON CONFLICT DO NOTHING", table, s.drawRow(t, key))
	case "two rows":
		s.sql = fmt.Sprintf("INSERT INTO %s (id, ref, code, uid) VALUES %s, %s ON CONFLICT DO NOTHING", table, s.drawRow(t, key), s.drawRow(t, drawKey(t)))
	case "generated":
		c = drawEvenly(t, "given", keyColumns[1:]...)
		s.sql = fmt.Sprintf("INSERT INTO %s (%s) VALUES (%s) ON CONFLICT DO NOTHING", table, c.name, s.drawKeyValue(t, c, key))
	case "select":
		s.sql = fmt.Sprintf("INSERT INTO %s SELECT %s FROM generate_series(1, %d) i ON CONFLICT DO NOTHING", table, rowOf("i"), key)
	case "upsert":
		s.sql = fmt.Sprintf("INSERT INTO %s AS x VALUES %s ON CONFLICT (id) DO UPDATE SET n = x.n + 1", table, s.drawRow(t, key))
	case "from":
		s.sql = fmt.Sprintf("UPDATE %s y SET n = y.n + 1 FROM %s x WHERE y.id = x.id + 1 AND %s", table, other, s.drawCondition(t))
	case "with":
		s.sql = fmt.Sprintf("WITH w AS (DELETE FROM %[1]s x WHERE %[2]s) UPDATE %[1]s x SET n = n + 1 WHERE %[3]s", table, s.drawCondition(t), s.drawCondition(t))
	case "merge":
		s.sql = fmt.Sprintf("MERGE INTO %s x USING (SELECT) y ON %s WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (%s)",
			table, s.drawCondition(t), rowOf(key))
	case "two statements":
		s.sql = fmt.Sprintf("UPDATE %[1]s SET n = n + 1 WHERE %[2]s = '%[3]s'; DELETE FROM %[1]s WHERE id = %[4]d", table, c.name, c.text(key), drawKey(t))
	}
	return s
}
