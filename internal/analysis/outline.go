package analysis

// This file has the outline of a query: its structure, with no more of each expression than says which
// columns it uses and which it holds equal. Package footprint works on it. outline_query.go and
// outline_expr.go make one from SQL, and outline_stored.go from a view's stored tree.
//
// An outline leaves out no table and no column. SQL that cannot be outlined has none, and is then
// taken to use the whole of its tables.

// A Query is one SELECT, VALUES or set operation.
type Query struct {
	With []CTE
	// Recursive reports that each of With can see all of them, and not only those before it.
	Recursive bool

	// Branches are the two sides of a set operation, which has no From, Where or Outputs of its own.
	Branches []*Query
	UnionAll bool

	From    []*Source
	Where   *Expr
	Outputs []Output

	// Keys are the expressions of GROUP BY, HAVING, DISTINCT ON and WINDOW. The flags say which it has.
	Keys                                                []*Expr
	Grouped, GroupingSets, Having, Distinct, DistinctOn bool

	OrderBy       []*Expr
	Limit, Offset *Expr
}

// A CTE is one query of a WITH.
type CTE struct {
	Name string
	// Renamed are new names for its first columns.
	Renamed []string
	// Query is nil if nothing is known of its rows.
	Query *Query
}

// An Output is an item of a select list.
type Output struct {
	// Name is empty if the server makes one up.
	Name string
	Expr *Expr
}

// A SourceKind says what an item of a FROM is.
type SourceKind uint8

// The kinds of Source.
const (
	NamedSource    SourceKind = iota // a table, a view or a CTE
	SubquerySource                   // a query in brackets
	FunctionSource                   // anything else that makes rows, whose columns are not known
	InnerJoin
	LeftJoin
	RightJoin
	FullJoin
)

// A Source is an item of a FROM. Which fields it uses depends on its kind.
type Source struct {
	Kind SourceKind
	// Alias is its name in the query, if it is given one. Renamed are new names for its first columns.
	Alias   string
	Renamed []string

	Name Name
	Only bool

	Query   *Query
	Lateral bool

	// Expr is a function's arguments or a join's ON.
	Expr        *Expr
	Left, Right *Source
	Natural     bool
	Using       []string
	UsingAlias  string
}

// An ExprKind says what an expression is.
type ExprKind uint8

// The kinds of Expr.
const (
	// OtherExpr is computed from its Args in some way.
	OtherExpr ExprKind = iota
	// WindowExpr is the same for a window function, which looks at other rows too.
	WindowExpr
	// ExpandExpr is the same for (row).*, which makes several columns.
	ExpandExpr

	// NameExpr is a dotted Name: a column, or a whole row.
	NameExpr
	// StarExpr is * or, with a Name, name.*.
	StarExpr
	// ColumnExpr is a column of a Source, by its Number from 1. Zero or less stands for the whole row.
	ColumnExpr
	// OutputExpr is a bare Name in ORDER BY or the like, which may be that of an output. Without a Name
	// it is the output at the position Number, counted from 1, or any output if that is zero.
	OutputExpr
	ValueExpr

	AndExpr
	// EqualExpr says that its first argument is equal to one of the others.
	EqualExpr
	IsNullExpr
	NotNullExpr

	// SubqueryExpr is computed from its Query and its Args.
	SubqueryExpr
	// ExistsExpr uses none of its Query's outputs.
	ExistsExpr
	// InSubqueryExpr says that its one argument is equal to the output of some row of its Query.
	InSubqueryExpr
)

// An Expr is an expression. Which fields it uses depends on its kind.
type Expr struct {
	Kind   ExprKind
	Number int32
	Args   []*Expr
	Name   []string
	Source *Source
	Value  *Value
	Query  *Query
}

// A Constant is a value that a shape does not leave blank.
type Constant uint8

// The constants. NoConstant is that of a parameter or a literal.
const (
	NoConstant Constant = iota
	Null
	True
	False
	// NotNull is some value other than NULL.
	NotNull
	// String is one in the definition of a view.
	String
)

// A Value is a parameter, a literal or a constant.
type Value struct {
	// Param is n for the parameter $n.
	Param int
	// Literal is the index of a literal in Text.Literals.
	Literal  int
	Constant Constant
	// Text is the value of a String.
	Text string
	// Cast is the built-in type that the value is cast to, if any.
	Cast string
	// Array reports that it stands for each of its elements, as in id = ANY ($1).
	Array bool
	// Uses counts the places where a parameter stands. It gets one type for them all.
	Uses int
	// Reused reports a parameter that may have got its type from another place than this one.
	Reused bool
}

// IsLiteral reports whether v is a literal.
func (v Value) IsLiteral() bool { return v.Param == 0 && v.Constant == NoConstant }

// A Modification is the outline of an INSERT, an UPDATE or a DELETE.
type Modification struct {
	// Target is the relation that is written.
	Target *Source
	// Query makes the rows of an INSERT, and is nil for DEFAULT VALUES. In an UPDATE or a DELETE it
	// finds the rows, and Target is in its From.
	Query *Query
	// Inserted and Updated are the columns that are given plain values.
	Inserted, Updated []Assignment
	// Listed is the column list of an INSERT, if it has one.
	Listed []string
	// Conflict are the columns in which the row that an upsert updates is equal to the one that it
	// would have inserted.
	Conflict []string
	// Returning is nil, or has the outputs of RETURNING and the From that they see.
	Returning *Query
}

// An Assignment gives a column one of some values.
type Assignment struct {
	// Column is empty in an INSERT without a column list. Position is then its place, from zero.
	Column   string
	Position int
	// Values has one for each row of an INSERT.
	Values []*Value
	// Excluded stands in for Values in an upsert's SET x = excluded.x.
	Excluded bool
}

// isEmpty reports an expression that is of no interest by itself: it uses no column and no table.
func (e *Expr) isEmpty() bool { return e.Kind == ValueExpr || e.Kind == OtherExpr && len(e.Args) == 0 }

// computedFrom returns an OtherExpr, whose arguments are as few as say the same.
func computedFrom(args ...*Expr) *Expr {
	e := new(Expr)
	for _, arg := range args {
		if arg.Kind == OtherExpr {
			e.Args = append(e.Args, arg.Args...)
		} else if !arg.isEmpty() {
			e.Args = append(e.Args, arg)
		}
	}
	return e
}

func constant(c Constant) *Expr { return &Expr{Kind: ValueExpr, Value: &Value{Constant: c}} }

// equals returns the condition that left is equal to one of some expressions.
func equals(left *Expr, candidates ...*Expr) *Expr {
	return &Expr{Kind: EqualExpr, Args: append([]*Expr{left}, candidates...)}
}
