package scenarios

import (
	"fmt"
	"slices"
	"strings"
)

// A queryGenerator builds one random query from parts that nest. Each part has a type, and each has
// only one answer for a given state of the database, apart from the order of unsorted rows.
type queryGenerator struct {
	*forum
	// budget is how many more joins and subqueries there may be. Small queries test the most, since
	// every further table is another reason for the entry to be invalidated anyway.
	budget int
	depth  int
	names  int
	taken  map[string]bool
	ctes   []relation
}

func newQueryGenerator(f *forum, budget int) *queryGenerator {
	return &queryGenerator{forum: f, budget: budget, taken: map[string]bool{}}
}

// spend decides whether to add a join or a subquery.
func (g *queryGenerator) spend(percent int) bool {
	if g.budget == 0 || !g.chance(percent) {
		return false
	}
	g.budget--
	return true
}

func (g *queryGenerator) freshName(prefix string) string {
	g.names++
	return fmt.Sprint(prefix, g.names)
}

// A queryRequest says what the place that a query goes in needs of it.
type queryRequest struct {
	outer      scope     // what it may refer to
	want       []*domain // its columns, or nil for any
	oneRow     bool
	allowsStar bool
}

// A selection is a draft of a query, with what is known of its result.
type selection struct {
	sql     string
	columns []field
	key     []int
	ordered bool // whether the order of its rows is fixed
}

func (s selection) relation(name string) relation {
	return relation{name: name, columns: s.columns, key: s.key}
}

func (g *queryGenerator) query(request queryRequest) selection {
	switch {
	case g.spend(7):
		return g.setOperation(request)
	case g.spend(8):
		return g.with(request)
	}
	return g.selectFrom(request)
}

func (g *queryGenerator) with(request queryRequest) selection {
	g.depth++
	name, inner := g.freshName("w"), g.query(queryRequest{allowsStar: true})
	g.depth--
	g.ctes = append(g.ctes, inner.relation(name))
	result := g.selectFrom(request)
	g.ctes = g.ctes[:len(g.ctes)-1]
	result.sql = fmt.Sprintf("WITH %s AS %s(%s) %s", name, pick(g.dice, "", "", "MATERIALIZED "), inner.sql, result.sql)
	return result
}

func (g *queryGenerator) setOperation(request queryRequest) selection {
	left := g.selectFrom(queryRequest{outer: request.outer, want: request.want})
	var want []*domain
	for _, c := range left.columns {
		want = append(want, c.domain)
	}
	right := g.selectFrom(queryRequest{outer: request.outer, want: want})
	operator := pick(g.dice, "UNION", "UNION ALL", "UNION ALL", "INTERSECT", "EXCEPT", "EXCEPT", "EXCEPT ALL")
	result := selection{sql: fmt.Sprintf("(%s) %s (%s)", left.sql, operator, right.sql), columns: left.columns}
	if request.oneRow || g.chance(30) {
		result.sql += " ORDER BY " + strings.Join(g.positions(len(want)), ", ") + g.limit(request)
		result.ordered = true
	}
	return result
}

// A selectParts is a SELECT in the making.
type selectParts struct {
	from     fromItem
	scope    scope
	distinct string
	outputs  []output
	grouping string
	// key has fields that no two rows of the result share, or nil.
	key []field
	// sortable has what ORDER BY may use besides the outputs, and sortsFirst what it must start with.
	sortable, sortsFirst []string
}

func (g *queryGenerator) selectFrom(request queryRequest) selection {
	g.depth++
	defer func() { g.depth-- }()
	from := g.from(request.outer)
	where := g.where(from, request.outer)
	p := &selectParts{from: from, scope: request.outer.inside(from.fields), key: from.key}
	for _, f := range from.fields {
		p.sortable = append(p.sortable, f.qualified())
	}
	// A star hides the positions of the outputs, so only a key can give its rows an order.
	isStar := request.allowsStar && from.key != nil && len(from.aliases) == 1 && g.chance(15)
	if isStar {
		p.outputs = g.showAll(from.fields, p.scope)
	} else {
		pick(g.dice, g.plain, g.plain, g.plain, g.plain, g.plain, g.plain, g.plain, g.plain, g.plain, g.plain,
			g.grouped, g.grouped, g.grouped, g.windowed, g.distinct, g.distinctOn)(p, request.want)
		g.nameOutputs(p.outputs)
	}

	list := commaList(p.outputs, output.String)
	if isStar {
		list = pick(g.dice, "*", from.aliases[0]+".*")
	}
	result := p.selection()
	result.sql = "SELECT " + p.distinct + list + " FROM " + from.sql + where + p.grouping
	if request.oneRow || p.sortsFirst != nil || g.chance(35) {
		result.sql += g.orderBy(p) + g.limit(request)
		result.ordered = true
	}
	return result
}

func (p *selectParts) selection() (s selection) {
	for _, o := range p.outputs {
		s.columns = append(s.columns, field{name: o.name, domain: o.domain, identifies: o.source.identifies})
	}
	for _, f := range p.key {
		s.key = append(s.key, slices.IndexFunc(p.outputs, func(o output) bool { return o.source == f }))
	}
	if slices.Contains(s.key, -1) {
		s.key = nil
	}
	return s
}

func (g *queryGenerator) plain(p *selectParts, want []*domain) {
	p.outputs = g.columns(p, want)
	if want != nil {
		return
	}
	for g.spend(60) {
		p.outputs = append(p.outputs, g.scalarSubquery(p.scope))
	}
	switch {
	case g.chance(15):
		p.outputs = append(p.outputs, g.expression(p))
	case g.chance(4):
		// This repeats some rows and drops others, by a column that is only shown.
		count := g.integer(p.from.fields, p.scope)
		p.outputs, p.key = append(p.outputs, output{sql: "generate_series(1, " + count + " % 3)", domain: numbers}), nil
	}
}

func (g *queryGenerator) distinct(p *selectParts, want []*domain) {
	p.outputs = g.columns(p, want)
	p.distinct, p.key, p.sortable = "DISTINCT ", nil, nil
}

func (g *queryGenerator) distinctOn(p *selectParts, want []*domain) {
	p.outputs = g.columns(p, want)
	on := g.anyField(p.from.fields).qualified()
	p.distinct, p.sortsFirst = "DISTINCT ON ("+on+") ", []string{on}
}

func (g *queryGenerator) windowed(p *selectParts, want []*domain) {
	p.outputs = g.columns(p, want)
	if want == nil {
		p.outputs = append(p.outputs, g.window(p))
	}
}

func (g *queryGenerator) grouped(p *selectParts, want []*domain) {
	if want == nil {
		p.outputs = g.showAll([]field{g.anyField(p.from.fields), g.anyField(p.from.fields)}[:pick(g.dice, 0, 1, 1, 1, 2)], p.scope)
	} else {
		p.outputs = g.columns(p, want)
	}
	var terms []string
	p.key, p.sortable = nil, []string{g.aggregate(p).sql}
	for i, o := range p.outputs {
		if o.source != (field{}) {
			p.key, terms = append(p.key, o.source), append(terms, pick(g.dice, o.sql, o.sql, fmt.Sprint(i+1)))
		}
	}
	if g.chance(15) {
		unshown := g.anyField(p.from.fields)
		p.key, terms = append(p.key, unshown), append(terms, unshown.qualified())
	}
	if want == nil && (len(p.outputs) == 0 || g.chance(85)) {
		p.outputs = append(p.outputs, g.aggregate(p))
	}

	list := strings.Join(terms, ", ")
	switch {
	case list == "":
		if want != nil || g.chance(10) {
			p.grouping = " GROUP BY ()" // Without it, a list of constants would not be grouped at all.
		}
	case g.chance(20):
		p.grouping, p.key = fmt.Sprintf(pick(g.dice, " GROUP BY ROLLUP (%s)", " GROUP BY CUBE (%s)", " GROUP BY GROUPING SETS (%s, ())"), list), nil
	default:
		p.grouping = " GROUP BY " + list
	}
	if g.chance(25) {
		p.grouping += " HAVING " + pick(g.dice, "count(*) = 1", "count(*) > 1", "max("+g.integer(p.from.fields, p.scope)+") <= {number}")
	}
}

// orderBy returns a total order. It ends in a key where there is one, which leaves the other outputs
// free of sorting. Otherwise it ends in all the outputs, so that rows which tie are alike.
func (g *queryGenerator) orderBy(p *selectParts) string {
	terms := slices.Clone(p.sortsFirst)
	if g.chance(70) {
		term := pick(g.dice, p.outputs...).name
		if len(p.sortable) > 0 && g.chance(65) {
			term = pick(g.dice, p.sortable...)
		}
		terms = append(terms, term+pick(g.dice, "", "", " DESC", " NULLS FIRST"))
	}
	// ORDER BY would take the bare name of a merged column for that of an output.
	if p.key == nil || slices.ContainsFunc(p.key, func(f field) bool { return f.from == "" }) {
		terms = append(terms, g.positions(len(p.outputs))...)
	} else {
		terms = append(terms, commaList(p.key, field.qualified)+pick(g.dice, "", " DESC"))
	}
	return " ORDER BY " + strings.Join(terms, ", ")
}

func (g *queryGenerator) positions(count int) (positions []string) {
	for _, i := range g.Perm(count) {
		positions = append(positions, fmt.Sprint(i+1))
	}
	return positions
}

func (g *queryGenerator) limit(request queryRequest) string {
	if request.oneRow {
		return pick(g.dice, " LIMIT 1", " LIMIT 1", " LIMIT 1 OFFSET {offset}")
	}
	return pick(g.dice, "", "", "", " LIMIT {limit}", " LIMIT {limit}", " LIMIT {limit}", " LIMIT {limit} OFFSET {offset}",
		" LIMIT {limit} OFFSET {offset}", " OFFSET {offset}", " FETCH FIRST 2 ROWS ONLY")
}
