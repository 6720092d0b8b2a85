package catalog

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
)

// This file has the objects that a Snapshot is made of. Only the loader changes them.

// firstUserOID is FirstNormalObjectId: what initdb made lies below it.
const firstUserOID = 16384

// isBuiltin reports an object that came with the server. Those of extensions count as the user's.
func isBuiltin(oid uint32) bool { return oid < firstUserOID }

// An object is anything with a qualified name and an OID.
type object struct{ name analysis.Name }

func (o *object) identity() analysis.Name { return o.name }
func (o *object) builtin() bool           { return isBuiltin(o.name.OID) }

type named interface{ identity() analysis.Name }

// An index holds the objects of one kind. The zero index is empty.
type index[T named] struct {
	byOID map[uint32]T
	// byName holds the objects of each bare name, from all schemas.
	byName map[string][]T
}

func (x *index[T]) add(item T) {
	if x.byOID == nil {
		x.byOID = map[uint32]T{}
		x.byName = map[string][]T{}
	}
	name := item.identity()
	x.byOID[name.OID] = item
	x.byName[name.Name] = append(x.byName[name.Name], item)
}

// find returns the objects that a name may stand for, in the order of the scope's path. It includes
// those that are shadowed. The caller must not change the slice.
func (x *index[T]) find(name analysis.Name, sc scope) []T {
	if name.HasOID() {
		if item, ok := x.byOID[name.OID]; ok {
			return []T{item}
		}
		return nil
	}
	path := sc.path
	if name.Schema != "" {
		path = []string{name.Schema}
	} else if sc.searchesEverySchema() {
		return x.byName[name.Name]
	}
	var found []T
	for _, schema := range path {
		for _, item := range x.byName[name.Name] {
			if item.identity().Schema == schema {
				found = append(found, item)
			}
		}
	}
	return found
}

// The values of pg_class.relkind that matter here.
const (
	kindTable        = 'r'
	kindPartitioned  = 'p'
	kindView         = 'v'
	kindMaterialized = 'm'
	kindSequence     = 'S'
	kindForeign      = 'f'
)

// A relation is a permanent row of pg_class that is not an index. A built-in one is a system catalog,
// whose columns are not loaded.
type relation struct {
	object
	kind    byte
	rowType uint32
	owner   uint32
	columns []column
	// unique are the positions of the columns in each key that holds at every moment of a transaction.
	unique [][]int

	// parents and children are related to it by partitioning or inheritance.
	parents, children []*relation
	// partitionKey has the columns by which its rows go to its partitions.
	partitionKey columnSet
	// viewers are the plain views that name it.
	viewers []*relation
	// query is the definition of a view, plain or materialized, and nil for any other relation.
	query *analysis.Stored
	// policies are the conditions of its row security policies, if row security is enabled.
	policies []*analysis.Facts
	// policyColumns are the columns that those may use.
	policyColumns columnSet
	// onWrite are its defaults, generated columns, checks and index expressions.
	onWrite  []*analysis.Facts
	rules    []rule
	triggers []trigger
	// referrers are the foreign keys that refer to it, and references its own.
	referrers, references []foreignKey
	// skipsKeyChecks reports that a trigger which checks one of those has been disabled.
	skipsKeyChecks bool
}

// root returns the partitioned table at the top of the relation's hierarchy, or else the relation itself.
func (r *relation) root() *relation {
	for len(r.parents) == 1 && r.parents[0].kind == kindPartitioned {
		r = r.parents[0]
	}
	return r
}

// descendants returns its partitions or the tables that inherit from it, at every level.
func (r *relation) descendants() []*relation {
	var all []*relation
	seen := map[*relation]bool{} // A table can inherit along several paths.
	for next := slices.Clip(r.children); len(next) > 0; next = next[1:] {
		if !seen[next[0]] {
			seen[next[0]] = true
			all = append(all, next[0])
			next = append(next, next[0].children...)
		}
	}
	return all
}

// withPartitions returns the relation and, if it is partitioned, all that are under it.
func (r *relation) withPartitions() []*relation {
	if r.kind != kindPartitioned {
		return []*relation{r}
	}
	return append([]*relation{r}, r.descendants()...)
}

// column returns the column of that name, or nil.
func (r *relation) column(name string) *column {
	for i := range r.columns {
		if r.columns[i].name == name {
			return &r.columns[i]
		}
	}
	return nil
}

// position returns the index in columns of the column with this attnum. The two differ by more than
// one where a column has been dropped.
func (r *relation) position(number int) (i int, found bool) {
	i = slices.IndexFunc(r.columns, func(c column) bool { return c.number == number })
	return i, i >= 0
}

// columnNames returns the names of the columns with these attnums.
func (r *relation) columnNames(numbers []uint32) []string {
	var names []string
	for _, number := range numbers {
		if i, ok := r.position(int(number)); ok {
			names = append(names, r.columns[i].name)
		}
	}
	return names
}

// columnsOf returns the columns that an expression on the relation may use. Those that its subqueries use
// in other relations are taken for the columns with the same attnums.
func (r *relation) columnsOf(expression *analysis.Stored) columnSet {
	columns := columnSet{all: expression.Opaque != ""}
	for _, number := range expression.Numbers {
		columns.all = columns.all || number <= 0
		if i, ok := r.position(number); ok {
			columns.names = append(columns.names, r.columns[i].name)
		}
	}
	return columns
}

// positions returns the indexes in columns of the columns with these names.
func (r *relation) positions(names []string) []int {
	positions := make([]int, len(names))
	for i, name := range names {
		positions[i] = slices.IndexFunc(r.columns, func(c column) bool { return c.name == name })
	}
	return positions
}

type column struct {
	name                string
	number              int // attnum
	typ                 uint32
	modifier            string // atttypmod, such as a length
	notNull, hasDefault bool
	// looseEquality reports a collation or a unique index under which different values may be equal.
	looseEquality bool
	// key reports that it is in an index or a foreign key.
	key bool
	// inputs are what a generated column is computed from. They are nil in any other.
	inputs *columnSet
}

// A rule is the action or the condition of a CREATE RULE.
type rule struct {
	on    analysis.Op
	facts *analysis.Facts
}

// A trigger is one that is enabled. Those that implement foreign keys are left out.
type trigger struct {
	on analysis.Op
	// beforeRow reports BEFORE ... FOR EACH ROW, which can change the row that is written to a table.
	beforeRow bool
	// afterRow reports AFTER ... FOR EACH ROW, which fires only for a row that has been written.
	afterRow   bool
	instead    bool
	deferrable bool
	function   uint32
	firstArg   string
	when       *analysis.Facts
	// transitions are the names of its old and new transition tables, or "" for one that it lacks.
	transitions []string
}

// The values of pg_constraint.confupdtype and confdeltype that write the referring table.
const (
	actionCascade    = 'c'
	actionSetNull    = 'n'
	actionSetDefault = 'd'
)

type foreignKey struct {
	// from is the referring table, and columns are the key's columns there.
	from    *relation
	columns []string
	// to is the table that it refers to, and referenced are the columns there.
	to                 *relation
	referenced         []string
	onUpdate, onDelete byte
	// checked reports that it has been validated, and cannot be deferred.
	checked bool
}

// The values of pg_proc.provolatile that matter here.
const (
	immutable = 'i'
	volatile  = 'v'
)

// A function is a row of pg_proc: a function, an aggregate or a procedure.
type function struct {
	object
	aggregate, returnsSet bool
	volatility            byte
	language              string
	// extension names the extension that it belongs to, if any.
	extension string
	// definer reports SECURITY DEFINER, with which it runs as its owner.
	definer bool
	owner   uint32

	// args are the types of its input arguments. allArgs has the OUT arguments too, and is empty
	// if all arguments are plain inputs.
	args, allArgs []uint32
	// optional counts the arguments that have defaults.
	optional int
	variadic bool
	result   uint32

	// These describe its SET clauses.
	searchPath         string // as it is written, or "" if there is none
	setsCustomSetting  bool   // one with a dot in its name
	setsRole           bool
	setsLiteralSetting bool // one that changes how literals are read or values are printed

	// The rest is loaded only for the user's functions.

	// sourceHash sums up its OID and its source, and so changes when it is replaced.
	sourceHash uint64
	defaults   *analysis.Facts
	// support are the functions that an aggregate is made of.
	support []uint32
	// body is nil unless the function is in SQL or PL/pgSQL. It parses on first use, since most
	// functions are never called, and is safe for concurrent use.
	body func() *analysis.Routine
}

// accepts reports whether the function can be called with this many arguments.
func (f *function) accepts(args int) bool {
	// In FROM, the server takes unnest(a, b) for one call on each array.
	variadic := f.variadic || f.builtin() && f.name.Name == "unnest"
	required := len(f.args) - f.optional
	return args >= required && (variadic || args <= len(f.args))
}

// shadows reports whether f, being earlier on the path, takes every call by position that other could.
func (f *function) shadows(other *function) bool {
	return slices.Equal(f.args, other.args) && f.variadic == other.variadic && f.optional >= other.optional
}

// nameInExtension returns "extension.name", by which builtin.go lists single functions of extensions.
func (f *function) nameInExtension() string { return f.extension + "." + f.name.Name }

// setBody sets sourceHash and body. stored is the tree of a body that is written in standard SQL, as
// with BEGIN ATOMIC, and otherwise empty.
func (f *function) setBody(source, stored string, argNames []string) {
	f.sourceHash = xxhash.Sum64String(fmt.Sprint(f.name.OID, source))
	switch {
	case stored != "":
		f.body = sync.OnceValue(func() *analysis.Routine {
			return &analysis.Routine{Facts: analysis.AnalyzeStored(stored).Facts}
		})
	case f.language == "sql":
		f.body = sync.OnceValue(func() *analysis.Routine {
			body := analysis.AnalyzeSQLFunction(source)
			body.Variables = argNames
			return body
		})
	case f.language == "plpgsql":
		f.body = sync.OnceValue(func() *analysis.Routine {
			return analysis.AnalyzePLpgSQL(source, argNames, f.result == oidTrigger)
		})
	}
}

// An operator is one of the user's. The built-in ones read nothing but the session.
type operator struct {
	object
	function uint32
	// left and right are the types of its operands. A prefix operator has zero on the left.
	left, right uint32
}

func (o *operator) isComparison() bool {
	return slices.Contains([]string{"=", "<>", "<", "<=", ">", ">="}, o.name.Name)
}

// The values of pg_type.typcategory that matter here.
const (
	categoryRow      = 'C'
	categoryTemporal = 'D'
	categoryEnum     = 'E'
	categoryPseudo   = 'P'
	categoryString   = 'S'
	categoryOther    = 'U' // json, xml, bytea, uuid and most types of extensions
	categoryUnknown  = 'X'
)

// The OIDs of built-in types never change.
const (
	oidInt8    = 20
	oidInt2    = 21
	oidInt4    = 23
	oidText    = 25
	oidJSON    = 114
	oidVarchar = 1043
	oidDate    = 1082
	oidTime    = 1083
	oidTimetz  = 1266
	oidRecord  = 2249
	oidTrigger = 2279
)

// A dataType is a row of pg_type.
type dataType struct {
	object
	category byte
	// bases are what it is a domain over, an array of, or a range of.
	bases []uint32
	// relation is the OID of the relation that has the columns of a row type.
	relation uint32
	// checks are the constraints and the default of a domain.
	checks []*analysis.Facts
	// casts are the user's casts from it or to it.
	casts []cast
	// comparisons are the functions of its default operator classes, by which it is sorted and grouped.
	comparisons []uint32
	// hasOwnEquality reports that the user has defined "=" on it.
	hasOwnEquality bool
}

func (t *dataType) isTemporal() bool  { return t.category == categoryTemporal }
func (t *dataType) isPseudo() bool    { return t.category == categoryPseudo }
func (t *dataType) isTimeOfDay() bool { return t.name.OID == oidTime || t.name.OID == oidTimetz }

// carriesText reports a type whose values can be turned into any text, 'now' included.
func (t *dataType) carriesText() bool {
	if t.category == categoryOther {
		return t.name.Name != "uuid"
	}
	return t.category == categoryString || t.category == categoryEnum
}

// namesAnObject reports regclass and its relatives. They are read and printed by the catalog of the
// moment, with the session's temporary tables in it. The two for text search are left out, since the
// fingerprint covers what they name.
func (t *dataType) namesAnObject() bool {
	name := t.name.Name
	forTextSearch := name == "regconfig" || name == "regdictionary"
	return t.builtin() && strings.HasPrefix(name, "reg") && !forTextSearch
}

// A cast is one of the user's that runs a function.
type cast struct {
	target   uint32
	function uint32
	// automatic reports that the server may apply it where no cast is written.
	automatic bool
}
