package analysis

import "fmt"

// define handles DDL. Only work on temporary relations is told apart from the rest.
func (w *walker) define(n *node) {
	switch {
	case n.name == "CreateStmt" && isTemp(n.get("relation")):
		w.createTemp(n)
	case n.name == "CreateTableAsStmt" && isTemp(n.get("into", "rel")):
		w.into(n.get("into"))
		w.command(n.get("query").only())
	case n.name == "ViewStmt" && isTemp(n.get("view")):
		w.temp(Temp{Name: n.str("view", "relname"), Linked: true})
	case n.name == "CreateSeqStmt" && isTemp(n.get("sequence")):
		w.temp(Temp{Name: n.str("sequence", "relname")})
	case n.name == "IndexStmt":
		w.facts.Alters = append(w.facts.Alters, relationName(n.get("relation")))
	case n.name == "DropStmt" && isWord(n.str("removeType"), "object_table", "object_view", "object_sequence"):
		w.facts.TempsChange = true
		for _, object := range n.get("objects").list() {
			w.facts.Alters = append(w.facts.Alters, nameOf(object.get("List", "items").words()))
		}
	default:
		w.facts.obscure(fmt.Sprintf("%s (%s)", ReasonDDL, n.name))
	}
}

// ReasonDDL is why a schema change invalidates everything.
const ReasonDDL = "it changes the schema"

func isTemp(relation *node) bool {
	return relation.str("relpersistence") == "t" || relation.str("schemaname") == "pg_temp"
}

func (w *walker) temp(t Temp) {
	w.facts.Temps, w.facts.TempsChange = append(w.facts.Temps, t), true
}

func (w *walker) createTemp(n *node) {
	t := Temp{Name: n.str("relation", "relname"), Defaults: new(Facts)}
	t.Linked = n.get("inhRelations") != nil || n.get("partspec") != nil
	inner := walker{facts: t.Defaults, statement: w.statement, text: w.text, nested: true}
	for _, element := range n.get("tableElts").list() {
		if like := element.get("TableLikeClause", "relation"); like != nil {
			t.Like = append(t.Like, relationName(like))
			continue
		}
		// A foreign key can lead from one temporary table to another that is linked.
		element.each(func(n *node) { t.Linked = t.Linked || n.name == "pktable" })
		inner.walk(&element)
	}
	w.usedLiteral = w.usedLiteral || inner.usedLiteral
	w.temp(t)
}

func (w *walker) into(clause *node) {
	w.facts.refuse("it creates a table")
	if relation := clause.get("rel"); isTemp(relation) {
		w.temp(Temp{Name: relation.str("relname")})
	} else {
		w.facts.obscure(ReasonDDL)
	}
}
