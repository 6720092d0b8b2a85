// Package analysis finds what SQL names and does, without asking a database. It reads
// statements, PL/pgSQL bodies, and the trees that PostgreSQL stores for views and rules.
package analysis

// Facts are what a piece of SQL names and does. Package catalog says what the names are.
type Facts struct {
	Reads     []Read
	Writes    []Write
	Calls     []Call
	Operators []Name
	Casts     []Cast
	// Fields are the names after a dot: a column, or a function called as row.function.
	Fields []Field
	// Columns are the names of the columns that it mentions. Positional counts the leading columns
	// that it may reach without their names, as an INSERT without a column list does.
	Columns    []string
	Positional int
	// Aliases are the columns that subqueries, functions in FROM and alias lists make.
	Aliases []Alias
	// Ranges are the names that stand for a whole row.
	Ranges []string
	// Derived reports a subquery or a function in FROM, a WITH or an alias list. Without them,
	// every column is one of a table's or a view's own.
	Derived bool
	// Variables are the names of a function's arguments and variables.
	Variables []string
	// CopiedTypes are what its variables are declared by, with %TYPE and %ROWTYPE.
	CopiedTypes []CopiedType
	// Sets are the settings that it changes.
	Sets []Set
	// Temps are the temporary relations that it creates.
	Temps []Temp
	// Alters are relations whose definition it changes, which is harmless if they are temporary.
	Alters []Name

	// Uncacheable says why its result cannot be kept, whatever the names are.
	Uncacheable string
	// Opaque says why it may do anything: write any table, change the schema or the session.
	Opaque string
	// Defines reports DDL that is harmless unless it fires an event trigger.
	Defines bool
	// TempsChange reports that it creates or drops temporary relations.
	TempsChange bool
	// Unlocks reports that it releases the session's advisory locks, as DISCARD ALL does.
	Unlocks bool
	// HasParams reports parameters. The server gives them their types once, from the columns and
	// functions of that moment.
	HasParams bool
	// Dated reports a function's body with a literal that the session's settings give a meaning to.
	Dated bool
	// ReadsRole reports CURRENT_USER and its relatives.
	ReadsRole bool
}

// A CopiedType is the type of a relation's column or, if Column is empty, of its rows.
type CopiedType struct {
	Relation Name
	Column   string
}

// An Alias is a column that the statement itself makes.
type Alias struct {
	Name   string
	Source Operand
}

// A Read is one mention of a relation that is read.
type Read struct {
	Name Name
	Only bool // without its partitions and children
	Pins []Pin
	// Outermost reports that, aggregates aside, each row of the result comes from a row of this
	// relation. Sole reports that, set-returning functions aside, no two come from the same.
	Outermost, Sole bool
}

// Op is a set of ways to write a relation.
type Op uint8

// The ways to write a relation.
const (
	Insert Op = 1 << iota
	Update
	Delete
	Truncate
	Cascade // with Truncate: on to the tables that refer to it
	Rewrite // REFRESH, CLUSTER or VACUUM FULL: new contents or a new order, and no triggers
)

// A Write is one mention of a relation that is written.
type Write struct {
	Name Name
	Op   Op
	Only bool
	// Columns are those that an update assigns. Nil means any.
	Columns []string
	Pins    []Pin
}

// AnyArgs stands for an argument count that is not known.
const AnyArgs = -1

// A Call is a call of a function, an aggregate or a procedure.
type Call struct {
	Name Name
	Args int
	// Named reports an argument given by name.
	Named bool
	// Setting is the first argument of current_setting or set_config, if it is a constant.
	Setting string
	// Local reports that the third argument of set_config is the constant true.
	Local bool
	// Operand describes the last argument, in case the function turns out to be a cast or AT TIME ZONE.
	Operand Operand
	// Arguments describe the arguments, if they are all given by position.
	Arguments []Argument
}

// An Argument says where the type of a function's argument comes from. At most one field is
// set, and none if the text does not show it.
type Argument struct {
	Column string
	Cast   Name
	Call   Name
}

// A Cast is a conversion to a type.
type Cast struct {
	Type    Name
	Array   bool // of that type
	Operand Operand
}

// An Operand tells where a converted value comes from. Text that is computed at run time
// might turn out to be 'now'.
type Operand struct {
	Computed bool // it is built from text, or comes from something not listed here
	Columns  []string
	Casts    []Name
	Calls    []OperandCall
}

// An OperandCall is a function that an Operand comes from, with the sources of all its arguments.
type OperandCall struct {
	Name      Name
	Arguments Operand
}

// A Field is a name after a dot.
type Field struct {
	Name string
	// Scalar reports that what stands before the dot might be a plain value and not a row.
	Scalar bool
}

// A Set is a change to a setting.
type Set struct {
	Name  string // in lower case; empty for any setting
	Local bool   // until the end of the transaction
	// Path is the new search_path, if it is given by constants.
	Path []string
}

// A Temp is a temporary relation being created.
type Temp struct {
	Name string
	// Linked reports a view, a child or a partition: using it reaches other relations.
	Linked bool
	// Like are the tables that it copies its defaults from.
	Like []Name
	// Defaults are the facts of its own defaults and constraints.
	Defaults *Facts
}

// Reasons that both text and stored trees give.
const (
	ReasonClock   = "it reads the clock"
	reasonLocks   = "it locks rows"
	reasonSample  = "it samples a table"
	reasonSystem  = "it reads a system column that changes without a write"
	reasonDynamic = "it runs dynamic SQL"
)

func (f *Facts) refuse(reason string) {
	if f.Uncacheable == "" {
		f.Uncacheable = reason
	}
}

func (f *Facts) obscure(reason string) {
	if f.Opaque == "" {
		f.Opaque = reason
	}
}
