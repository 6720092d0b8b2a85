package scenarios

import (
	"fmt"
	"strings"

	"pgregory.net/rapid"
)

// A keyColumn is an indexed column. Its values are numbered from 1 to rowKeys.
type keyColumn struct {
	name, sqlType string
	// of is the SQL that turns the number %s into a value.
	of string
}

// rowKeys bounds the values that reads ask for. About half are there at the start.
const rowKeys = 8

var everyKey = []int{1, 2, 3, 4, 5, 6, 7, rowKeys}

var (
	idColumn   = keyColumn{"id", "int", "(%s)::int"}
	refColumn  = keyColumn{"ref", "bigint", "(%s)::bigint"}
	codeColumn = keyColumn{"code", "varchar", "'k' || (%s)"}
	uidColumn  = keyColumn{"uid", "uuid", "('abcdef00-0000-0000-0000-' || lpad((%s)::text, 12, '0'))::uuid"}
	keyColumns = []keyColumn{idColumn, refColumn, codeColumn, uidColumn}
)

// text returns a value as the server prints it.
func (c keyColumn) text(key int) string {
	switch c {
	case codeColumn:
		return fmt.Sprint("k", key)
	case uidColumn:
		return fmt.Sprintf("abcdef00-0000-0000-0000-%012d", key)
	}
	return fmt.Sprint(key)
}

// drawText returns one of the everyday spellings of a value.
func (c keyColumn) drawText(t *rapid.T, key int) string {
	text := c.text(key)
	switch c {
	case codeColumn:
		return text
	case uidColumn:
		return drawEvenly(t, "spelling", text, strings.ToUpper(text), strings.ReplaceAll(text, "-", ""))
	}
	return drawEvenly(t, "spelling", text, "0"+text)
}

// computed returns a value in a form that pins nothing.
func (c keyColumn) computed(key any) string { return fmt.Sprintf(c.of, fmt.Sprint(key, " + 0")) }

// A keyedTable has the key columns, and n, which every update changes.
type keyedTable struct {
	name string
	// unique are the columns with a unique index. The first is id.
	unique []keyColumn
	// wild reports that a write by key may reach other rows or change a key, so that no hit
	// can be demanded after it.
	wild bool
}

// rowOf returns the key columns of a row that has this key in each.
func rowOf(key any) string {
	var values []string
	for _, c := range keyColumns {
		values = append(values, c.computed(key))
	}
	return strings.Join(values, ", ")
}

// drawKeyedTable returns a table and the statements that create it. Generated keys go round
// a cycle, so that they land on values which reads have found missing.
func drawKeyedTable(t *rapid.T, name string) (*keyedTable, []string) {
	table := &keyedTable{name: name, unique: []keyColumn{idColumn}}
	setup := []string{
		fmt.Sprintf("CREATE SEQUENCE %s_keys START 5 MAXVALUE %d CYCLE", name, rowKeys+3),
		fmt.Sprintf("CREATE TABLE %[1]s (id int PRIMARY KEY DEFAULT nextval('%[1]s_keys'), ref bigint, code varchar(3), uid uuid, n int DEFAULT 0)", name),
		fmt.Sprintf("INSERT INTO %s SELECT %s FROM generate_series(1, 4) i", name, rowOf("i")),
	}
	for _, c := range keyColumns[1:] {
		index := drawEvenly(t, "index",
			"INDEX ON %s (%s)", "INDEX ON %s (n, %s)", "UNIQUE INDEX ON %s (%s, id)", "UNIQUE INDEX ON %s (%s) WHERE n < 0", "")
		if index == "" && c != refColumn {
			index, table.unique = "UNIQUE INDEX ON %s (%s)", append(table.unique, c)
		} else if index == "" {
			index = "INDEX ON %s USING hash (%s)"
		}
		setup = append(setup, fmt.Sprintf("CREATE "+index, name, c.name))
	}
	return table, setup
}

func rowTrigger(name, when, table, body string) string {
	return fmt.Sprintf("CREATE FUNCTION %[1]s() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN %[4]s; END$$; "+
		"CREATE TRIGGER %[1]s %[2]s ON %[3]s FOR EACH ROW EXECUTE FUNCTION %[1]s()", name, when, table, body)
}

// drawFeature returns a statement that hangs something with this name on the table. Features
// that write another table write only later, which may be nil.
func (table *keyedTable) drawFeature(t *rapid.T, name string, later *keyedTable) string {
	c, key := drawEvenly(t, "column", keyColumns...), drawKey(t)
	event := drawEvenly(t, "event", "INSERT", "UPDATE", "DELETE")
	feature := drawEvenly(t, "feature", "touch", "touch", "cascade", "other table", "rule", "new key", "other row", "tree", "child")
	switch {
	case feature == "cascade" && later != nil:
		return fmt.Sprintf("ALTER TABLE %s ADD FOREIGN KEY (ref) REFERENCES %s ON UPDATE CASCADE ON DELETE %s NOT VALID",
			later.name, table.name, drawEvenly(t, "on delete", "CASCADE", "SET NULL"))
	case feature == "other table" && later != nil:
		return rowTrigger(name, "AFTER "+event, table.name, fmt.Sprintf("UPDATE %s SET n = n + 1 WHERE id = %d; RETURN NULL", later.name, key))
	case feature == "rule" && later != nil:
		table.wild = true // the server refuses ON CONFLICT
		return fmt.Sprintf("CREATE RULE %s AS ON DELETE TO %s DO ALSO UPDATE %s SET n = n + 1 WHERE id = OLD.id + 1", name, table.name, later.name)
	case feature == "new key":
		table.wild = true
		return rowTrigger(name, "BEFORE INSERT OR UPDATE", table.name,
			fmt.Sprintf("IF NEW.n %% 3 = 0 AND pg_trigger_depth() = 1 THEN NEW.%s := %s; END IF; RETURN NEW", c.name, c.computed("NEW.id + 4")))
	case feature == "other row":
		table.wild = true
		return rowTrigger(name, "AFTER "+event, table.name,
			fmt.Sprintf("UPDATE %s SET n = n + 1 WHERE id = %d AND pg_trigger_depth() = 1; RETURN NULL", table.name, key))
	case feature == "tree":
		table.wild = true
		return fmt.Sprintf("ALTER TABLE %[1]s ADD FOREIGN KEY (ref) REFERENCES %[1]s ON UPDATE CASCADE ON DELETE CASCADE NOT VALID", table.name)
	case feature == "child":
		table.wild = true
		return fmt.Sprintf("CREATE TABLE %[1]s () INHERITS (%[2]s); INSERT INTO %[1]s VALUES (%[3]s)", name, table.name, rowOf(key))
	}
	return rowTrigger(name, "BEFORE INSERT OR UPDATE", table.name, "NEW.n := NEW.n + 100; RETURN NEW")
}

func drawKey(t *rapid.T) int { return drawEvenly(t, "key", everyKey...) }
