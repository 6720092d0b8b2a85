package scenarios

import (
	"fmt"
	"slices"

	"pgregory.net/rapid"
)

// An island is a random set of tables and all that hangs on them. Nothing links
// two islands, so a write to one must leave the reads of another cached.
//
// Every relation has the columns id, n and ref. Foreign keys, triggers and rules
// lead only from a table to a later one, so that every write ends.
type island struct {
	prefix string
	names  int

	tables    []string // base tables, in the order in which writes spread
	targets   []string // what can be written: tables, partitions, children and views
	sources   []string // what can stand in FROM and must be cached
	writers   []string // statements that write by calling a function
	refreshes []string
	dynamic   bool // whether a write may run dynamic SQL, and so invalidate everything
}

// twinKeys bounds the ids in use. It is small, so that statements meet.
const twinKeys = 6

// drawEvenly is rapid.SampledFrom without its liking for the first few choices.
// It still shrinks towards the first.
func drawEvenly[T any](t *rapid.T, label string, choices ...T) T {
	index := 0
	for _, bit := range rapid.SliceOfN(rapid.Bool(), 8, 8).Draw(t, label) {
		index *= 2
		if bit {
			index++
		}
	}
	return choices[index%len(choices)]
}

func (is *island) name(kind string) string {
	is.names++
	return fmt.Sprint(is.prefix, "_", kind, is.names)
}

// drawIsland returns an island and the statements that create it.
func drawIsland(t *rapid.T, prefix string) (*island, []string) {
	is := &island{prefix: prefix}
	var setup []string
	for range 3 {
		setup = append(setup, is.drawTable(t))
	}
	for range rapid.IntRange(3, 8).Draw(t, "features") {
		setup = append(setup, is.drawFeature(t))
	}
	return is, setup
}

func (is *island) drawFeature(t *rapid.T) string {
	return drawEvenly(t, "feature",
		is.drawUpdatableView, is.drawJoinView, is.drawMaterializedView,
		is.drawForeignKey, is.drawTrigger, is.drawRule, is.drawDefault,
		is.drawReader, is.drawWriter, is.drawPolicy, is.drawNamesake,
	)(t)
}

func fillTwinTable(name string, first, last int) string {
	return fmt.Sprintf("INSERT INTO %s SELECT i, i, i FROM generate_series(%d, %d) i", name, first, last)
}

func (is *island) drawTable(t *rapid.T) string {
	name := is.name("table")
	create := "CREATE TABLE " + name + " (id int PRIMARY KEY, n int, ref int)"
	relations := []string{name}
	switch drawEvenly(t, "kind", "plain", "partitioned", "inherited") {
	case "partitioned":
		relations = append(relations, name+"_low", name+"_high")
		create += fmt.Sprintf(" PARTITION BY RANGE (id); "+
			"CREATE TABLE %[1]s_low PARTITION OF %[1]s FOR VALUES FROM (0) TO (3); "+
			"CREATE TABLE %[1]s_high PARTITION OF %[1]s DEFAULT", name)
	case "inherited":
		relations = append(relations, name+"_child")
		create += fmt.Sprintf("; CREATE TABLE %[1]s_child (PRIMARY KEY (id)) INHERITS (%[1]s); ", name) +
			fillTwinTable(name+"_child", 4, 5)
	}
	is.tables = append(is.tables, name)
	is.targets = append(is.targets, relations...)
	is.sources = append(is.sources, relations...)
	return create + "; " + fillTwinTable(name, 1, 4)
}

// drawLink returns a table and a later one.
func (is *island) drawLink(t *rapid.T) (from, to string) {
	from = drawEvenly(t, "from", is.tables[:len(is.tables)-1]...)
	return from, drawEvenly(t, "to", is.tables[slices.Index(is.tables, from)+1:]...)
}

func (is *island) drawSource(t *rapid.T) string { return drawEvenly(t, "source", is.sources...) }

func (is *island) drawUpdatableView(t *rapid.T) string {
	name, base := is.name("view"), drawEvenly(t, "base", is.targets...)
	is.targets = append(is.targets, name)
	is.sources = append(is.sources, name)
	return fmt.Sprintf("CREATE VIEW %s WITH (security_invoker = %t) AS SELECT id, n, ref FROM %s WHERE id > 1",
		name, rapid.Bool().Draw(t, "invoker"), base)
}

// drawJoin returns a query that has the usual three columns and reads two sources.
func (is *island) drawJoin(t *rapid.T) string {
	return fmt.Sprintf(drawEvenly(t, "join",
		"SELECT x.id, y.n, x.ref FROM %s x LEFT JOIN %s y USING (id)",
		"SELECT id, n, (SELECT sum(n)::int FROM %[2]s y) AS ref FROM %[1]s x",
		"WITH w AS (SELECT id, n, ref FROM %s x) TABLE w UNION SELECT id, n, ref FROM %s y",
	), is.drawSource(t), is.drawSource(t))
}

func (is *island) drawJoinView(t *rapid.T) string {
	name, query := is.name("view"), is.drawJoin(t)
	is.sources = append(is.sources, name)
	return "CREATE VIEW " + name + " AS " + query
}

func (is *island) drawMaterializedView(t *rapid.T) string {
	name, query := is.name("snapshot"), is.drawJoin(t)
	is.sources = append(is.sources, name)
	is.refreshes = append(is.refreshes, "REFRESH MATERIALIZED VIEW "+name)
	return "CREATE MATERIALIZED VIEW " + name + " AS " + query
}

func (is *island) drawForeignKey(t *rapid.T) string {
	from, to := is.drawLink(t)
	return fmt.Sprintf("ALTER TABLE public.%s ADD FOREIGN KEY (ref) REFERENCES public.%s ON DELETE %s ON UPDATE %s",
		to, from, drawEvenly(t, "on delete", "CASCADE", "SET NULL"), drawEvenly(t, "on update", "CASCADE", "SET NULL"))
}

// drawSideEffect returns a write for a trigger, rule or function to make.
func drawSideEffect(t *rapid.T, table string) string {
	return fmt.Sprintf(drawEvenly(t, "side effect",
		"UPDATE %s SET n = n + 1",
		"UPDATE %s SET n = n + 1 WHERE id = 2",
		"DELETE FROM %[1]s WHERE id = (SELECT max(id) FROM %[1]s)",
	), table)
}

func (is *island) drawTrigger(t *rapid.T) string {
	from, to := is.drawLink(t)
	name, write := is.name("trigger"), drawSideEffect(t, to)
	if drawEvenly(t, "dynamic", false, false, false, false, true) {
		is.dynamic = true
		write = "EXECUTE '" + write + "'"
	}
	event := drawEvenly(t, "event", "INSERT", "UPDATE", "DELETE", "INSERT OR UPDATE OR DELETE")
	trigger := drawEvenly(t, "timing",
		"TRIGGER %s AFTER %s ON %s FOR EACH ROW",
		"TRIGGER %s AFTER %s OR TRUNCATE ON %s FOR EACH STATEMENT",
		"CONSTRAINT TRIGGER %s AFTER %s ON %s INITIALLY DEFERRED FOR EACH ROW")
	return fmt.Sprintf("CREATE FUNCTION public.%[1]s() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN %[2]s; RETURN NULL; END$$; "+
		"CREATE %[3]s EXECUTE FUNCTION %[1]s()", name, write, fmt.Sprintf(trigger, name, event, from))
}

func (is *island) drawRule(t *rapid.T) string {
	from, to := is.drawLink(t)
	return fmt.Sprintf("CREATE RULE %s AS ON %s TO %s DO ALSO %s",
		is.name("rule"), drawEvenly(t, "event", "INSERT", "UPDATE", "DELETE"), from, drawSideEffect(t, to))
}

// drawWritingFunction returns the name of a function that writes table and returns 1.
func (is *island) drawWritingFunction(t *rapid.T, table string) (name, create string) {
	name = is.name("writer")
	body := fmt.Sprintf(drawEvenly(t, "language",
		"LANGUAGE sql AS $$%s; SELECT 1$$",
		"LANGUAGE plpgsql AS $$BEGIN %s; RETURN 1; END$$",
		"BEGIN ATOMIC %s; SELECT 1; END",
	), drawSideEffect(t, table))
	return name, fmt.Sprintf("CREATE FUNCTION public.%s() RETURNS int %s %s", name, drawFunctionOptions(t), body)
}

func drawFunctionOptions(t *rapid.T) string {
	return drawEvenly(t, "options", "SECURITY INVOKER", "SECURITY DEFINER", "SET search_path = other, public")
}

func (is *island) drawWriter(t *rapid.T) string {
	name, create := is.drawWritingFunction(t, drawEvenly(t, "table", is.targets...))
	is.writers = append(is.writers, "SELECT "+name+"()")
	return create
}

func (is *island) drawDefault(t *rapid.T) string {
	from, to := is.drawLink(t)
	name, create := is.drawWritingFunction(t, to)
	return fmt.Sprintf("%s; ALTER TABLE %s ALTER n SET DEFAULT %s()", create, from, name)
}

func (is *island) drawReader(t *rapid.T) string {
	name := is.name("reader")
	body := fmt.Sprintf(drawEvenly(t, "language",
		"LANGUAGE sql AS $$%s$$",
		"LANGUAGE plpgsql AS $$#variable_conflict use_column BEGIN RETURN QUERY %s; END$$",
		"BEGIN ATOMIC %s; END",
	), is.drawJoin(t))
	is.sources = append(is.sources, name+"()")
	return fmt.Sprintf("CREATE FUNCTION public.%s() RETURNS TABLE (id int, n int, ref int) STABLE %s %s",
		name, drawFunctionOptions(t), body)
}

func (is *island) drawPolicy(t *rapid.T) string {
	table, later := is.drawLink(t)
	condition := drawEvenly(t, "condition",
		"id::text <> coalesce(current_setting('app.tenant', true), '')",
		"id > 2 OR current_user = 'reader1'",
		"id IN (SELECT id FROM "+later+")")
	return fmt.Sprintf("ALTER TABLE %[1]s ENABLE ROW LEVEL SECURITY; CREATE POLICY %[2]s ON %[1]s USING (%[3]s) WITH CHECK (true)",
		table, is.name("policy"), condition)
}

// drawNamesake hides a table from the sessions that have the schema other on their path.
func (is *island) drawNamesake(t *rapid.T) string {
	name := "other." + drawEvenly(t, "table", is.tables...)
	if slices.Contains(is.targets, name) {
		return is.drawUpdatableView(t)
	}
	is.targets = append(is.targets, name)
	is.sources = append(is.sources, name)
	return "CREATE TABLE " + name + " (id int PRIMARY KEY, n int, ref int); " + fillTwinTable(name, 2, 6)
}
