// Package catalog says what the names in a statement are, and so what it reads and writes.
// It reads PostgreSQL's catalog with an ordinary role's rights and takes no lock on any table
// of the user's.
package catalog

import (
	"fmt"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// firstUserOID is FirstNormalObjectId: what initdb made lies below it.
const firstUserOID = 16384

// A Snapshot is one database's catalog at one moment. It is safe for concurrent use.
type Snapshot struct {
	// ID is unique in the process.
	ID uint64
	// Fingerprint is the same in every process that sees the same schema and rights.
	Fingerprint string
	// Session is the state in which the catalog's connection started. It names the server.
	Session *probe.State
	// Recovered changes when the server recovers from a crash without a restart.
	Recovered string
	// Defaults sums up what ALTER ROLE and ALTER DATABASE have set for new connections.
	Defaults string

	relations index[*relation]
	functions index[*function]
	operators index[*operator]
	types     index[*dataType]
	roles     map[uint32]*role
	access    access
	// implicit are functions that the user has made run unasked on built-in types: to convert
	// between them, or to compare them.
	implicit      []uint32
	eventTriggers bool
	// ownEquality reports that the user has defined "=" on a key type, or a type with a
	// key type's name, so that an equality may not mean what it seems to.
	ownEquality bool

	under sync.Map // what Under has found
}

// An object is anything with a qualified name and an OID.
type object struct{ name analysis.Name }

func (o *object) identity() analysis.Name { return o.name }

type named interface{ identity() analysis.Name }

type index[T named] struct {
	byOID  map[uint32]T
	byName map[string][]T
}

func (x *index[T]) add(item T) {
	if x.byOID == nil {
		x.byOID, x.byName = map[uint32]T{}, map[string][]T{}
	}
	name := item.identity()
	x.byOID[name.OID], x.byName[name.Name] = item, append(x.byName[name.Name], item)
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

type relation struct {
	object
	kind    byte
	system  bool
	rowType uint32
	owner   uint32
	columns []column
	keys    []key // the unique ones first

	parents, children []*relation
	viewers           []*relation      // the views that name it
	query             *analysis.Stored // of a view, plain or materialized
	policies          []*analysis.Facts
	onWrite           []*analysis.Facts // defaults, generated columns, checks and index expressions
	rules             []rule
	triggers          []trigger
	referrers         []foreignKey
}

type column struct {
	name      string
	number    int
	typ       uint32
	modifier  string // such as a length
	generated bool
}

func (r *relation) column(name string) *column {
	for i := range r.columns {
		if r.columns[i].name == name {
			return &r.columns[i]
		}
	}
	return nil
}

func (r *relation) columnNumbered(number int) *column {
	for i := range r.columns {
		if r.columns[i].number == number {
			return &r.columns[i]
		}
	}
	return nil
}

type rule struct {
	op    analysis.Op
	facts *analysis.Facts
}

type trigger struct {
	op          analysis.Op
	beforeRow   bool
	instead     bool
	deferrable  bool
	function    uint32
	firstArg    string
	when        *analysis.Facts
	transitions []string // the names of its transition tables
}

type foreignKey struct {
	from               *relation
	columns, keys      []string // in from, and in the table that it refers to
	onUpdate, onDelete byte     // as in pg_constraint
}

type function struct {
	object
	aggregate, returnsSet bool
	volatility            byte
	language, extension   string
	definer               bool
	owner                 uint32
	args, outputs         []uint32
	optional              int
	variadic              bool
	result                uint32
	searchPath            string // from its SET clause
	setsCustom            bool   // its SET clause names a setting with a dot
	setsRole              bool   // its SET clause changes the role
	setsReading           bool   // its SET clause changes how literals are read or values are printed
	version               uint64 // sums up its OID and its source
	defaults              *analysis.Facts
	support               []uint32 // the functions of an aggregate
	// body is nil unless the function is in SQL or PL/pgSQL. It parses on first use.
	body func() *analysis.Routine
}

func (f *function) builtin() bool { return f.name.OID < firstUserOID }

func (f *function) accepts(args int) bool {
	// In FROM, the server takes unnest(a, b) for one call on each array.
	variadic := f.variadic || f.builtin() && f.name.Name == "unnest"
	return args == analysis.AnyArgs || args >= len(f.args)-f.optional && (variadic || args <= len(f.args))
}

func (f *function) setBody(source, stored string, argNames []string) {
	const triggerType = 2279
	f.version = xxhash.Sum64String(fmt.Sprint(f.name.OID, source))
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
			return analysis.AnalyzePLpgSQL(source, argNames, f.result == triggerType)
		})
	}
}

// An operator is one of the user's. The built-in ones read nothing but the session.
type operator struct {
	object
	function uint32
	operands [2]uint32
}

type dataType struct {
	object
	category byte     // pg_type.typcategory
	parts    []uint32 // what it is a domain over, an array of, or a range of
	relation uint32   // the columns of a row type
	checks   []*analysis.Facts
	casts    []cast   // the user's, from it or to it
	compares []uint32 // the functions of its default operator classes, by which it is sorted and grouped
}

type cast struct {
	target    uint32
	function  uint32
	automatic bool
}

// A Table is a relation that holds rows.
type Table struct {
	Name analysis.Name
	version.Relation
}

func (s *Snapshot) table(r *relation) Table {
	return Table{Name: r.name, Relation: version.Relation{Database: s.Session.Database, OID: r.name.OID}}
}

// Anonymous reports that the cluster's identifier could not be read. Slots of tables are made from
// it, so such a database is invalidated by the names of its tables, and by any write that another
// connection makes by slot.
func (s *Snapshot) Anonymous() bool { return s.Session != nil && s.Session.Database == 0 }
