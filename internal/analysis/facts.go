package analysis

import "slices"

// Facts are what a piece of SQL names and does. Package catalog says what the names are.
// The lists are in the order of the walk, and may hold repeats.
type Facts struct {
	Reads  []Read
	Writes []Write
	Calls  []Call
	// Operators include those that the syntax implies, such as the "=" of JOIN ... USING.
	Operators []Name
	Casts     []Cast
	// Fields are the names after a dot: a column, or a function called as row.function.
	Fields []Field

	// Columns are the names of the columns that the SQL mentions.
	Columns []string
	// Positional counts the leading columns that it may reach without their names, as an INSERT
	// without a column list does.
	Positional int
	// Aliases are the columns that subqueries, functions in FROM and alias lists make.
	Aliases []Alias
	// Ranges are the names that stand for a whole row, such as t in SELECT to_json(t) FROM t.
	Ranges []string
	// Derived reports a subquery or a function in FROM, a WITH or an alias list. Without them,
	// every column is one of a table's or a view's own.
	Derived bool

	// Variables are the names of a function's arguments and variables.
	Variables []string
	// CopiedTypes are what its variables are declared by, with %TYPE and %ROWTYPE.
	CopiedTypes []CopiedType

	// Sets are the changes that the SQL makes to settings, in order.
	Sets []Set
	// Temps are the temporary relations that it creates.
	Temps []Temp
	// Alters are the relations that it drops or indexes, which is harmless if they are temporary.
	Alters []Name

	// Uncacheable says why the result cannot be kept, whatever the names are. It is empty if
	// nothing in the text stands in the way.
	Uncacheable string
	// Opaque says why the SQL may do anything: write any table, change the schema or the session.
	// Unless it is empty, the other facts may be incomplete.
	Opaque string
	// Defines reports DDL that is harmless unless it fires an event trigger, such as COMMENT.
	Defines bool
	// TempsChange reports that the SQL may create or drop temporary relations.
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

// Reasons for Facts.Uncacheable and Facts.Opaque that are given in more than one place.
const (
	// ReasonClock is why a result that depends on the present time is not cached.
	ReasonClock = "it reads the clock"
	// ReasonDDL begins the reason why a schema change invalidates everything.
	ReasonDDL = "it changes the schema"

	reasonLocks   = "it locks rows"
	reasonSample  = "it samples a table"
	reasonSystem  = "it reads a system column that changes without a write"
	reasonDynamic = "it runs dynamic SQL"
)

// setUncacheable keeps the first reason that it is given.
func (f *Facts) setUncacheable(reason string) {
	if f.Uncacheable == "" {
		f.Uncacheable = reason
	}
}

// setOpaque keeps the first reason that it is given.
func (f *Facts) setOpaque(reason string) {
	if f.Opaque == "" {
		f.Opaque = reason
	}
}

func (f *Facts) addTemp(temp Temp) {
	f.Temps = append(f.Temps, temp)
	f.TempsChange = true
}

// appendUnlessRecent appends item unless it is one of the last few. That keeps the facts of
// repetitive SQL small, without the quadratic cost of searching the whole list.
func appendUnlessRecent[T comparable](list []T, item T) []T {
	const window = 32
	recent := list[max(0, len(list)-window):]
	if slices.Contains(recent, item) {
		return list
	}
	return append(list, item)
}

// A Read is one mention of a relation that is read.
type Read struct {
	Name Name
	// Only reports that the relation is read without its partitions and children.
	Only bool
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

// Has reports whether op includes at least one of the ways in other.
func (op Op) Has(other Op) bool { return op&other != 0 }

// A Write is one mention of a relation that is written.
type Write struct {
	Name Name
	Op   Op
	// Only reports that the relation is written without its children.
	Only bool
	// Columns are those that an update assigns. Unless ColumnsKnown is set, it may assign any.
	Columns      []string
	ColumnsKnown bool
	// Outline is nil for a MERGE, and wherever the parameters and literals are not those that the caller
	// sent: in the body of a function, and in a statement given to PREPARE.
	Outline *Modification
}

// A Call is a call of a function, an aggregate or a procedure.
type Call struct {
	Name Name
	// Args is the number of arguments, if ArgsKnown is set. It is not set where the number does not
	// help to choose among overloads: in CALL, with WITHIN GROUP, and in a stored tree.
	Args      int
	ArgsKnown bool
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

// A Cast is a conversion to a type.
type Cast struct {
	Type Name
	// Array reports a conversion to an array of Type.
	Array   bool
	Operand Operand
}

// A Field is a name after a dot.
type Field struct {
	Name string
	// Scalar reports that what stands before the dot might be a plain value and not a row.
	// This calls upper(text):
	//
	//	SELECT word.upper FROM unnest(ARRAY['a']) word
	Scalar bool
}

// An Alias is a column that the statement itself makes.
type Alias struct {
	Name   string
	Source Operand
}

// A CopiedType is the type of a relation's column or, if Column is empty, of its rows.
type CopiedType struct {
	Relation Name
	Column   string
}

// A Set is a change to a setting.
type Set struct {
	// Name is the setting's name in lower case, or Undo. See also OfAnySetting.
	Name string
	// Local reports that the change lasts only until the end of the transaction.
	Local bool
	// Path is the new search_path, if it is given by constants.
	Path []string
}

// OfAnySetting reports that the change may be to any setting, as that of RESET ALL is.
// The zero Set is such a change.
func (s Set) OfAnySetting() bool { return s.Name == "" }

// Undo is the name of the Set that stands for the end of a transaction or a rollback to a
// savepoint, which undo some of the transaction's changes to the session.
const Undo = "undo earlier changes"

// A Temp is a temporary relation being created.
type Temp struct {
	Name string
	// Linked reports that using it may reach other relations: it is a view, a child or a
	// partitioned table, or it has a foreign key.
	Linked bool
	// Like are the tables that it copies its defaults from.
	Like []Name
	// Defaults are the facts of its own defaults and constraints. It is nil unless the relation is
	// a table with a column list.
	Defaults *Facts
}
