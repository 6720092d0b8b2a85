package scenarios

import (
	"fmt"
	"strings"
)

// addFeature hangs a trigger, a rule or a policy on a table. A round has only a few, because a cache
// may rightly stop narrowing where it meets one, and then nothing else about that table is tested.
func (f *forum) addFeature(name string) {
	table := pick(f.dice, f.favored...)
	partitioned := filtered(f.tables, func(t *forumTable) bool { return t.isPartitioned })
	draw := pick(f.dice, f.assigningTrigger, f.assigningTrigger, f.skippingTrigger, f.writingTrigger, f.statementTrigger, f.rule, f.policy)
	if len(partitioned) > 0 && f.chance(25) {
		table, draw = pick(f.dice, partitioned...), f.refusingPartition
	}
	if f.add(f.withLiterals(draw(name, table))) {
		f.favored = append(f.favored, table, table)
	}
}

// tableOrPart returns where to put a row trigger. One on a part fires for writes to the parent too.
func (f *forum) tableOrPart(table *forumTable) string {
	return pick(f.dice, append([]string{table.name}, table.parts...)...)
}

func (f *forum) assigningTrigger(name string, table *forumTable) string {
	c := pick(f.dice, table.writable()[1:]...)
	value := c.domain.blank()
	body := pick(f.dice,
		fmt.Sprintf("NEW.%s := %s", c.name, value),
		fmt.Sprintf("IF NEW.n > 1 THEN NEW.%s = %s; END IF", c.name, value),
		fmt.Sprintf("SELECT %s INTO NEW.%s", value, c.name),
		fmt.Sprintf("NEW := jsonb_populate_record(NEW, jsonb_build_object('%s', %s))", c.name, value),
		fmt.Sprintf("DECLARE r record; BEGIN r := NEW; r.%s := %s; RETURN r; END", c.name, value),
		fmt.Sprintf("IF TG_OP = 'UPDATE' AND NEW.n > 1 THEN OLD.%s := %s; RETURN OLD; END IF", c.name, value),
		fmt.Sprintf("IF NEW.n = 3 THEN NEW.%[1]s := NEW.%[1]s %% 6 + 1; END IF", table.identity[0]),
		"NEW.n := (NEW.n + 1) % 4",
		"NEW.score := NEW.n")
	when := pick(f.dice, "BEFORE UPDATE", "BEFORE UPDATE", "BEFORE INSERT", "BEFORE INSERT OR UPDATE", "BEFORE UPDATE OF n, kind")
	return rowTrigger(name, when, f.tableOrPart(table), body+"; RETURN NEW")
}

// skippingTrigger writes and then skips the row, so that a write reports no rows and yet changes some.
func (f *forum) skippingTrigger(name string, table *forumTable) string {
	event, row := "DELETE", "OLD"
	if f.chance(60) {
		event, row = pick(f.dice, "INSERT", "UPDATE"), "NEW"
	}
	return rowTrigger(name, "BEFORE "+event, f.tableOrPart(table), fmt.Sprintf(
		"IF %[1]s.n < 2 OR pg_trigger_depth() > 1 THEN RETURN %[1]s; END IF; %[2]s; RETURN NULL",
		row, f.sideEffect(f.otherThan(table), row+"."+table.identity[0])))
}

// refusingPartition loses the rows that an update moves to it. That update reports no rows.
func (f *forum) refusingPartition(name string, table *forumTable) string {
	return rowTrigger(name, "BEFORE INSERT", pick(f.dice, table.parts...), "IF NEW.n > 0 THEN RETURN NULL; END IF; RETURN NEW")
}

func (f *forum) writingTrigger(name string, table *forumTable) string {
	event := pick(f.dice, "INSERT", "UPDATE", "UPDATE OF n", "UPDATE OF score", "DELETE", "INSERT OR DELETE")
	id := fmt.Sprintf("coalesce(NEW.%[1]s, OLD.%[1]s)", table.columns[f.IntN(2)].name)
	return rowTrigger(name, "AFTER "+event, f.tableOrPart(table),
		fmt.Sprintf("IF pg_trigger_depth() < 3 THEN %s; END IF; RETURN NULL", f.sideEffect(pick(f.dice, f.favored...), id)))
}

func (f *forum) statementTrigger(name string, table *forumTable) string {
	when := pick(f.dice, "BEFORE ", "AFTER ") + pick(f.dice, "INSERT", "UPDATE", "DELETE", "INSERT OR UPDATE OR DELETE")
	body := fmt.Sprintf("IF pg_trigger_depth() < 3 THEN %s; END IF; RETURN NULL", f.sideEffect(f.otherThan(table), "{user}"))
	return strings.Replace(rowTrigger(name, when, table.name, body), "EACH ROW", "EACH STATEMENT", 1)
}

// rule writes only notes, and is never on notes, so that rules cannot form a cycle.
func (f *forum) rule(name string, table *forumTable) string {
	notes := f.table("notes")
	if table == notes {
		table = f.table("posts")
	}
	f.favored = append(f.favored, notes)
	return fmt.Sprintf("CREATE RULE %s AS ON %s", name, pick(f.dice,
		"DELETE TO "+table.name+" DO ALSO "+f.sideEffect(notes, "{note}"),
		"UPDATE TO "+table.name+" DO ALSO "+f.sideEffect(notes, "OLD."+table.identity[0]),
		"DELETE TO "+table.name+" WHERE OLD.n > 1 DO INSTEAD "+f.sideEffect(notes, "{note}")))
}

func (f *forum) policy(name string, table *forumTable) string {
	c := pick(f.dice, table.columns...)
	condition := pick(f.dice, "n < 3", "kind <> 'mid'", "kind = 'low' OR score = 1", "weight("+table.name+") > 0",
		c.name+" IS DISTINCT FROM "+c.domain.blank())
	if table.name != "users" && f.chance(40) {
		condition = fmt.Sprintf("EXISTS (SELECT FROM users u WHERE u.id = %s.%s AND u.active)", table.name, table.columns[1].name)
	}
	return f.policyWith(name, table, condition)
}

func (f *forum) policyWith(name string, table *forumTable, condition string) string {
	f.hasPolicy = true
	f.definitions[table.name] += " " + condition
	return fmt.Sprintf("ALTER TABLE %[1]s ENABLE ROW LEVEL SECURITY; CREATE POLICY %[2]s ON %[1]s USING (%[3]s) WITH CHECK (true)",
		table.name, name, condition)
}

func (f *forum) otherThan(table *forumTable) *forumTable {
	return pick(f.dice, filtered(f.favored, func(t *forumTable) bool { return t != table })...)
}

// sideEffect returns an update that changes the rows with this id whenever it runs.
func (f *forum) sideEffect(table *forumTable, id string) string {
	return fmt.Sprintf("UPDATE %s x SET n = (x.n + 1) %% 4 WHERE x.%s = %s", table.name, table.identity[0], id)
}
