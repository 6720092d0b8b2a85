package scenarios

import (
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/querycache/querycache/integration/harness"
)

// A forum is the schema of one round. It is created as it is drawn.
type forum struct {
	dice
	t     testing.TB
	owner *sql.DB
	theme theme

	tables []*forumTable
	// favored has the tables to draw queries from. One that has something unusual is listed more often.
	favored []*forumTable
	views   []relation
	// definitions has the SQL behind each view and function, and the policy of each table.
	definitions map[string]string
	hasPolicy   bool
	// aboutInserts marks a round that dwells on keys. An insert that is wrongly ignored shows only
	// where a lax constraint, a query by that key and an insert of that value all come together.
	aboutInserts bool

	// The rows go in between these two, so that loading them fires no trigger.
	beforeRows, afterRows []string
}

func createForum(t testing.TB, d dice, owner *sql.DB, th theme) *forum {
	t.Helper()
	f := &forum{dice: d, t: t, owner: owner, theme: th, tables: newForumTables(), definitions: map[string]string{}}
	f.aboutInserts = th.aboutInserts || th.isFree() && d.chance(25)
	f.favored = append(slices.Clone(f.tables), f.table("users"), f.table("posts"), f.table("posts"))
	f.beforeRows = []string{"CREATE TYPE grade AS ENUM ('low', 'mid', 'high')"}
	for _, table := range f.tables {
		f.beforeRows = append(f.beforeRows, table.create(d, th)...)
	}
	harness.MustExec(t, owner, strings.Join(f.setup(startingState(d, f.tables)), "; "))

	f.addFunctions()
	if th.isFree() {
		f.addRandomSchema()
	} else {
		f.addThemeSchema()
	}
	f.addViews()
	f.add("GRANT ALL ON ALL TABLES IN SCHEMA public TO reader1")
	return f
}

func (f *forum) addRandomSchema() {
	f.addKeys()
	f.addForeignKeys()
	for i := range pick(f.dice, 0, 1, 1, 2, 2, 3) {
		f.addFeature(fmt.Sprint("feature", i))
	}
}

// addThemeSchema gives every table a primary key, so that a theme's queries can sort by it.
func (f *forum) addThemeSchema() {
	for _, table := range f.tables {
		key := "(" + table.keyColumns() + ")"
		f.add("ALTER TABLE " + table.name + " ADD PRIMARY KEY " + key)
		table.conflicts = append(table.conflicts, key)
	}
	if f.theme.addSchema != nil {
		f.theme.addSchema(f)
	}
}

// setup returns the statements that create the forum with these rows.
func (f *forum) setup(state forumState) []string {
	return slices.Concat(f.beforeRows, state.inserts(f.tables), f.afterRows)
}

func (f *forum) table(name string) *forumTable {
	return f.tables[slices.IndexFunc(f.tables, func(t *forumTable) bool { return t.name == name })]
}

// misfits are the SQLSTATEs with which the server refuses one draw because of another, as it does
// a foreign key to a column that was not made unique. Asking it is simpler than knowing its rules.
var misfits = []string{"0A000", "23503", "23505", "42809", "42830", "55000"}

// add runs a statement, and makes it part of the schema unless it is a misfit.
func (f *forum) add(statement string) (added bool) {
	f.t.Helper()
	_, err := f.owner.Exec(statement)
	serverErr, fromServer := errors.AsType[*pgconn.PgError](err)
	if fromServer && slices.Contains(misfits, serverErr.Code) {
		return false
	}
	if err != nil {
		f.t.Fatalf("%s: %v", statement, err)
	}
	f.afterRows = append(f.afterRows, statement)
	return true
}

func (f *forum) addKeys() {
	for _, table := range f.tables {
		if !f.addUnique(table, table.keyColumns(), "PRIMARY KEY", 85) {
			table.key = nil
		}
		for _, name := range table.distinct {
			f.addUnique(table, pick(f.dice, name, name, name, name+", "+table.columns[1].name), "UNIQUE", 50)
		}
		if f.chance(50) {
			f.add(fmt.Sprintf("CREATE INDEX ON %s (%s)", table.name, table.columns[1].name))
		}
	}
}

// addUnique adds a unique key, or else something that only looks like one. It reports whether the
// columns are unique between transactions.
func (f *forum) addUnique(table *forumTable, columns, constraint string, plainPercent int) bool {
	plain := fmt.Sprintf("ALTER TABLE %s ADD %s (%s)", table.name, constraint, columns)
	if f.aboutInserts {
		plainPercent -= 15
	}
	if f.chance(plainPercent) {
		added := f.add(plain)
		if added {
			table.conflicts = append(table.conflicts, "("+columns+")")
		}
		return added
	}
	switch pick(f.dice, "deferrable", "partial", "partial", "not unique") {
	case "deferrable":
		return f.add(plain + pick(f.dice, " DEFERRABLE", " DEFERRABLE INITIALLY DEFERRED"))
	case "partial":
		if f.add(fmt.Sprintf("CREATE UNIQUE INDEX ON %s (%s) WHERE n < 2", table.name, columns)) {
			table.conflicts = append(table.conflicts, "("+columns+") WHERE n < 2")
		}
	case "not unique":
		f.add(fmt.Sprintf("CREATE INDEX ON %s (%s)", table.name, columns))
	}
	return false
}

func (f *forum) addForeignKeys() {
	for _, key := range []struct {
		percent                int
		table, columns, parent string
	}{
		{85, "posts", "author", "users (id)"},
		{80, "votes", "post", "posts (id)"},
		{70, "votes", "voter", "users (id)"},
		{60, "notes", "post, voter", "votes (post, voter)"},
		{50, "notes", "name", "users (name)"},
		{30, "notes", "uid", "users (uid)"},
		{40, "posts", "parent", "posts (id)"},
		{30, "users", "boss", "users (id)"},
		{30, "users", "favorite", "posts (id)"},
	} {
		if !f.chance(key.percent) {
			continue
		}
		manner := pick(f.dice, "", "", "", "", "", "", " DEFERRABLE INITIALLY DEFERRED", " NOT VALID")
		if manner == " NOT VALID" {
			f.orphan(f.table(key.table), key.columns)
		}
		action := func() string {
			if key.table == "votes" {
				return pick(f.dice, "CASCADE", "CASCADE", "CASCADE", "NO ACTION")
			}
			return pick(f.dice, "CASCADE", "CASCADE", "CASCADE", "SET NULL", "SET NULL", "SET DEFAULT", "NO ACTION", "NO ACTION")
		}
		f.add(fmt.Sprintf("ALTER TABLE %s ADD FOREIGN KEY (%s) REFERENCES %s ON DELETE %s ON UPDATE %s%s",
			key.table, key.columns, key.parent, action(), action(), manner))
	}
}

// orphan points some rows at a parent that an insert may yet bring. It is no part of the setup,
// since a scenario starts from the rows as they were read.
func (f *forum) orphan(table *forumTable, columns string) {
	name, _, _ := strings.Cut(columns, ",")
	of := table.column(name).domain
	// A constraint that was added earlier may forbid this, and then there are no orphans.
	_, _ = f.owner.Exec(fmt.Sprintf("UPDATE %s SET %s = %s WHERE n < 2", table.name, name, of.literal(of.values[usualRows])))
}

func (f *forum) addFunctions() {
	add := func(name, signature, body string) {
		f.definitions[name] = body
		f.add(fmt.Sprintf("CREATE FUNCTION %s%s LANGUAGE sql AS $$%s$$", name, signature, body))
	}
	for _, table := range f.tables {
		add("weight", "("+table.name+") RETURNS int STABLE", "SELECT $1.n")
	}
	add("posts_by", "(bigint) RETURNS SETOF posts STABLE", "SELECT * FROM posts WHERE author = $1")
	add("name_of", "(id bigint) RETURNS text STABLE", "SELECT min(name) FROM users WHERE users.id = name_of.id")
	add("touch", "(bigint) RETURNS bigint", "UPDATE posts SET n = (n + 1) % 4 WHERE id = $1; SELECT $1")
}

// addViews adds views to write through, and random ones to read, which may read those before them.
func (f *forum) addViews() {
	for _, table := range f.tables {
		swapped := tableRelation(table, table.name+"_view").swapped()
		swapped.isTable = false
		f.addView(swapped, fmt.Sprintf("SELECT %s FROM %s%s",
			commaList(table.columns, func(c forumColumn) string { return c.name }), table.name,
			pick(f.dice, "", "", "", " WHERE n < 3", " WHERE kind = 'low'")))
	}
	for i := range 6 {
		query := newQueryGenerator(f, pick(f.dice, 0, 1, 1, 2)).query(queryRequest{})
		f.addView(query.relation(fmt.Sprint("view", i)), f.withLiterals(query.sql))
	}
}

func (f *forum) addView(view relation, query string) {
	statement := fmt.Sprintf("CREATE VIEW %s (%s)%s AS %s", view.name, commaList(view.columns, func(c field) string { return c.name }),
		pick(f.dice, "", "", "", " WITH (security_invoker)", " WITH (security_barrier)"), query)
	// A few random queries are not valid, and the round does without those views.
	if _, err := f.owner.Exec(statement); err == nil {
		f.afterRows, f.views = append(f.afterRows, statement), append(f.views, view)
		f.definitions[view.name] = query
	}
}

var wordPattern = regexp.MustCompile(`[a-z]\w*`)

// mentions returns the names in a statement, and in the views, functions and policies that it names.
// That is a good enough guess at the tables and columns that it uses, and owes nothing to the cache.
func (f *forum) mentions(statement string) map[string]bool {
	found := map[string]bool{}
	for pending := []string{statement}; len(pending) > 0; pending = pending[1:] {
		for _, word := range wordPattern.FindAllString(pending[0], -1) {
			word = strings.TrimSuffix(strings.TrimSuffix(word, "_1"), "_2") // A part counts as its table.
			if !found[word] {
				found[word] = true
				pending = append(pending, f.definitions[word])
			}
		}
	}
	return found
}
