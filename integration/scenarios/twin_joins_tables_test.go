package scenarios

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// A forumColumn is a column of one of the forum's tables.
type forumColumn struct {
	name     string
	domain   *domain
	sqlType  string // This may be wider or narrower than the domain's type.
	nullable bool
	// parent and parentColumn say where its values usually come from, with or without a foreign key.
	parent, parentColumn string
}

// A forumTable is one of the four tables of TestTwinJoins. Their columns are always the same, so
// that templates can name them. How they are stored and constrained changes from round to round.
type forumTable struct {
	name string
	// columns start with two integers, so that an alias list or a view can swap their names.
	columns []forumColumn
	// identity has the columns by which an application would name a row.
	identity []string
	// key has columns that no two rows share, and so give a total order. It is nil if there are none.
	key []string
	// distinct has the other columns in which writes avoid repeating a value.
	distinct []string
	// conflicts has the targets that ON CONFLICT can name.
	conflicts []string
	// parts has the names of its partitions, or of the table that inherits from it.
	parts          []string
	isPartitioned  bool
	generatesScore bool
}

func newForumTables() []*forumTable {
	common := []forumColumn{
		{name: "kind", domain: kinds, sqlType: "grade"},
		{name: "n", domain: numbers, sqlType: "int"},
		{name: "score", domain: numbers, sqlType: "int", nullable: true},
	}
	table := func(name, identity string, columns ...forumColumn) *forumTable {
		return &forumTable{name: name, identity: strings.Fields(identity), columns: append(columns, common...)}
	}
	users := table("users", "id",
		forumColumn{"id", userIDs, "int", false, "", ""},
		forumColumn{"boss", userIDs, "int", true, "users", "id"},
		forumColumn{"favorite", postIDs, "int", true, "posts", "id"},
		forumColumn{"name", texts, "text", true, "", ""},
		forumColumn{"uid", uuids, "uuid", true, "", ""},
		forumColumn{"active", booleans, "boolean", false, "", ""},
		forumColumn{"seen", days, "date", true, "", ""})
	users.distinct = []string{"name", "uid"}
	posts := table("posts", "id",
		forumColumn{"id", postIDs, "bigint", false, "", ""},
		forumColumn{"author", userIDs, "int", true, "users", "id"},
		forumColumn{"parent", postIDs, "bigint", true, "posts", "id"},
		forumColumn{"title", texts, "varchar(3)", true, "", ""},
		forumColumn{"hidden", booleans, "boolean", true, "", ""},
		forumColumn{"seen", days, "date", true, "", ""})
	posts.distinct = []string{"title"}
	votes := table("votes", "post voter",
		forumColumn{"post", postIDs, "bigint", false, "posts", "id"},
		forumColumn{"voter", userIDs, "smallint", false, "users", "id"})
	notes := table("notes", "id",
		forumColumn{"id", noteIDs, "int", false, "", ""},
		forumColumn{"post", postIDs, "int", true, "votes", "post"},
		forumColumn{"voter", userIDs, "int", true, "votes", "voter"},
		forumColumn{"name", texts, "text", true, "users", "name"},
		forumColumn{"uid", uuids, "uuid", true, "users", "uid"})
	return []*forumTable{users, posts, votes, notes}
}

func (t *forumTable) column(name string) forumColumn {
	return t.columns[slices.IndexFunc(t.columns, func(c forumColumn) bool { return c.name == name })]
}

// keyColumns lists the columns that its primary key would have.
func (t *forumTable) keyColumns() string {
	if t.key == nil {
		return strings.Join(t.identity, ", ")
	}
	return strings.Join(t.key, ", ")
}

// writable returns the columns that a statement may give a value.
func (t *forumTable) writable() []forumColumn {
	return filtered(t.columns, func(c forumColumn) bool { return c.name != "score" || !t.generatesScore })
}

// create draws how the table is stored, unless the theme says, and returns the statements that create it.
func (t *forumTable) create(d dice, th theme) []string {
	t.key, t.generatesScore = t.identity, th.generatesScore || d.chance(20)
	definitions := t.definitions(d)
	columns := strings.Join(definitions, ", ")
	slices.Reverse(definitions)
	reversed := strings.Join(definitions, ", ")

	storage := cmp.Or(th.storage[t.name], "plain")
	if th.isFree() {
		storage = pick(d, "plain", "plain", "plain", "plain", "plain", "plain", "dropped", "dropped", "by key", "by kind", "inherited")
	}
	var script []string
	switch storage {
	case "plain":
		return []string{fmt.Sprintf("CREATE TABLE %s (%s)", t.name, columns)}
	case "dropped":
		return []string{fmt.Sprintf("CREATE TABLE %[1]s (gone int, %[2]s); ALTER TABLE %[1]s DROP gone", t.name, columns)}
	case "by key":
		t.parts, t.isPartitioned = []string{t.name + "_1", t.name + "_2"}, true
		script = []string{
			"CREATE TABLE @t (@columns) PARTITION BY LIST (" + t.identity[0] + ")",
			"CREATE TABLE @t_1 PARTITION OF @t FOR VALUES IN (1, 3, 5)",
			"CREATE TABLE @t_2 (@reversed); ALTER TABLE @t ATTACH PARTITION @t_2 DEFAULT",
		}
	case "by kind":
		t.parts, t.isPartitioned = []string{t.name + "_1", t.name + "_2"}, true
		t.key = slices.Concat(t.identity, []string{"kind"})
		script = []string{
			"CREATE TABLE @t (@columns) PARTITION BY LIST (kind)",
			"CREATE TABLE @t_1 PARTITION OF @t FOR VALUES IN ('low')",
			"CREATE TABLE @t_2 (@reversed); ALTER TABLE @t ATTACH PARTITION @t_2 DEFAULT",
		}
	case "inherited":
		// A child is bound by none of its parent's keys.
		t.parts, t.key = []string{t.name + "_1"}, nil
		script = []string{"CREATE TABLE @t (@columns)", "CREATE TABLE @t_1 (extra int, @reversed); ALTER TABLE @t_1 INHERIT @t"}
	}
	names := strings.NewReplacer("@t", t.name, "@columns", columns, "@reversed", reversed)
	for i := range script {
		script[i] = names.Replace(script[i])
	}
	return script
}

func (t *forumTable) definitions(d dice) (definitions []string) {
	for _, c := range t.columns {
		definition := c.name + " " + c.sqlType
		switch {
		case c.name == "score" && t.generatesScore:
			definition += " GENERATED ALWAYS AS (" + pick(d, "3 - n", "nullif(n, 0)", t.columns[1].name+" % 4") + ") STORED"
		case c.name == "id":
			definition += " NOT NULL DEFAULT 5"
		case !c.nullable:
			definition += " NOT NULL DEFAULT " + c.domain.literal(c.domain.values[0])
		case !slices.Contains(t.distinct, c.name) && d.chance(30):
			definition += " DEFAULT " + c.domain.literal(c.domain.values[0])
		}
		definitions = append(definitions, definition)
	}
	if d.chance(10) {
		// The padding puts the columns that matter on both sides of the 64th.
		for i := range 58 + d.IntN(6) {
			definitions = slices.Insert(definitions, 2, fmt.Sprintf("pad%d int", i))
		}
	}
	return definitions
}
