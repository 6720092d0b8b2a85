package footprint

import "github.com/querycache/querycache/internal/analysis"

// bindExpr returns what an expression uses.
func (b *binder) bindExpr(e *analysis.Expr, sc *scope) expr {
	// A name may be compared with every column so far, and may stand for them all.
	if e.Kind != analysis.ValueExpr && !b.spend(len(b.columns)) {
		return expr{}
	}
	switch e.Kind {
	case analysis.NameExpr:
		found, ok := sc.find(e.Name)
		b.failed = b.failed || !ok
		return found
	case analysis.StarExpr:
		if len(e.Name) > 0 && sc.findRange(e.Name) != nil {
			return sc.findRange(e.Name).row
		}
		b.failed = true
		return expr{}
	case analysis.ColumnExpr:
		return b.bindColumn(e)
	case analysis.OutputExpr:
		return b.bindOutput(e, sc)
	case analysis.ValueExpr:
		return expr{}
	}
	all, args := b.bindArgs(e, sc)
	if e.Kind == analysis.EqualExpr {
		b.noteComparison(e, args)
	}
	if e.Kind == analysis.WindowExpr {
		b.current.windowed = true
		b.current.keys.add(all)
		return expr{computed: true}
	}
	return all
}

// bindArgs returns what an expression uses through its arguments and its query, and each argument alone.
func (b *binder) bindArgs(e *analysis.Expr, sc *scope) (all expr, args []expr) {
	all.computed = true
	for _, arg := range e.Args {
		bound := b.bindExpr(arg, sc)
		all.add(bound)
		args = append(args, bound)
	}
	if e.Query != nil {
		var inner *block
		around := b.bindFenced(func() { inner = b.bindBlock(e.Query, sc) })
		inner.fence = around
		all.subqueries = append(all.subqueries, subquery{block: inner, exists: e.Kind == analysis.ExistsExpr})
	}
	return all, args
}

// bindColumn binds a column of a view's definition, which is known by its number.
func (b *binder) bindColumn(e *analysis.Expr) expr {
	it, number := b.items[e.Source], int(e.Number)
	switch {
	case it == nil:
		b.failed = true
		return expr{}
	case it.scan != nil:
		// An attnum is not a position once a column has been dropped.
		for position, c := range it.scan.relation.Columns {
			if c.Number == number {
				return plainExpr(it.columns[position])
			}
		}
		return expr{columns: []*column{it.scan.row}, computed: true}
	case 1 <= number && number <= len(it.columns) && !it.columns[number-1].many:
		return plainExpr(it.columns[number-1])
	}
	return expr{columns: it.columns, computed: true}
}

// bindOutput binds a bare name or a position in ORDER BY or the like. Which of an output and a column
// of the same name it is depends on the clause, so it uses both.
func (b *binder) bindOutput(key *analysis.Expr, sc *scope) expr {
	columns, position := b.current.columns(), int(key.Number)
	if len(key.Name) == 0 {
		if 1 <= position && position <= len(columns) && !b.current.hasUnknownWidth() {
			columns = columns[position-1 : position]
		}
		return expr{columns: columns}
	}
	var outputs []namedExpr
	for _, c := range columns {
		outputs = append(outputs, namedExpr{name: c.name, expr: plainExpr(c)})
	}
	candidates, _ := findAmong(outputs, key.Name[0])
	if input, ok := sc.find(key.Name); ok {
		candidates = append(candidates, input)
	}
	b.failed = b.failed || len(candidates) == 0
	var e expr
	for _, candidate := range candidates {
		e.add(candidate)
	}
	return e
}

// bindCondition is bindExpr for a WHERE or an ON. It tells the filter of the parts that every row must meet.
func (b *binder) bindCondition(e *analysis.Expr, sc *scope, f *filter) expr {
	switch e.Kind {
	case analysis.AndExpr:
		var all expr
		for _, part := range e.Args {
			all.add(b.bindCondition(part, sc, f))
		}
		return all
	case analysis.NameExpr, analysis.ColumnExpr:
		flag := b.bindExpr(e, sc)
		f.pin(flag.plain, []*analysis.Value{{Constant: analysis.True}})
		return flag
	case analysis.EqualExpr:
		all, args := b.bindArgs(e, sc)
		if len(args) == 2 {
			f.equal(args[0].plain, args[1].plain)
		}
		f.pin(b.noteComparison(e, args))
		return all
	case analysis.IsNullExpr, analysis.NotNullExpr:
		all, args := b.bindArgs(e, sc)
		f.test(args[0].plain, e.Kind == analysis.IsNullExpr)
		return all
	case analysis.InSubqueryExpr:
		all, args := b.bindArgs(e, sc)
		outputs := all.subqueries[len(all.subqueries)-1].block.outputs
		if len(args) == 1 && len(outputs) == 1 {
			f.in(args[0].plain, outputs[0].column)
		}
		return all
	}
	return b.bindExpr(e, sc)
}

// noteComparison returns the column and the values of an EqualExpr that compares the one with the
// others, or nil. It notes the class that this gives to their parameters.
func (b *binder) noteComparison(e *analysis.Expr, args []expr) (*column, []*analysis.Value) {
	c, candidates := args[0].plain, e.Args[1:]
	if len(args) == 2 && e.Args[0].Kind == analysis.ValueExpr {
		c, candidates = args[1].plain, e.Args[:1]
	}
	var values []*analysis.Value
	for _, candidate := range candidates {
		if c == nil || candidate.Kind != analysis.ValueExpr {
			return nil, nil
		}
		values = append(values, candidate.Value)
	}
	if c != nil {
		b.params.note(values, c.class)
	}
	return c, values
}
