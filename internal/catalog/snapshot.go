package catalog

import (
	"slices"
	"sync"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// A Snapshot is one database's catalog at one moment. It is safe for concurrent use, and callers must
// not change it.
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
	roles     roleGraph
	access    access

	// implicitCalls are the user's functions that convert between built-in types or compare them.
	// They may run in any statement without being named.
	implicitCalls []uint32
	// hasEventTriggers reports that any DDL may run a function of the user's.
	hasEventTriggers bool
	// hasOwnEquality reports that the user has defined "=" on a key type, or a type with a
	// key type's name, so that an equality may not mean what it seems to.
	hasOwnEquality bool
	// hasOwnClock reports that the user has a function named as one of analysis.ClockFunctions.
	hasOwnClock bool

	// under remembers the results of Under, as *Effects by analysis.Name.
	under sync.Map
}

// Resolve works out the effects of a statement in a session. The declarations are what the user says
// of functions whose bodies cannot be read.
func (s *Snapshot) Resolve(statement *analysis.Statement, names *Names, declarations []Declaration) *Effects {
	return resolve(resolverConfig{snapshot: s, declarations: declarations}, statement, names)
}

// Under returns the effects of reading the named relation, or nil if there is none.
// A bare name stands for that name in every schema. The result is shared, and must not be changed.
func (s *Snapshot) Under(name analysis.Name) *Effects {
	known, _ := s.under.Load(name)
	if e, ok := known.(*Effects); ok {
		return e
	}
	r := newResolver(resolverConfig{snapshot: s}, nil)
	found := r.readInEverySchema(name)
	if !found {
		return nil
	}
	e := r.finish()
	s.under.Store(name, e)
	return e
}

// Anonymous reports that the cluster's identifier could not be read. Slots of tables are made from
// it, so such a database is invalidated by the names of its tables, and by any write that another
// connection makes by slot.
func (s *Snapshot) Anonymous() bool { return s.Session != nil && s.Session.Database == 0 }

// Rights sums up a role's attributes and all that it is a member of. While the sum stays the same, so
// do the row security policies that apply to the role.
func (s *Snapshot) Rights(oid uint32) uint64 { return s.roles.rights(oid) }

// Watches reports whether the fingerprint would show a change to this role's rights. Where the
// catalogs of roles are hidden, it shows only those of the role that reads it.
func (s *Snapshot) Watches(role uint32) bool { return s.access.roles || role == s.Session.Role }

func (s *Snapshot) table(rel *relation) Table {
	return Table{Name: rel.name, Relation: version.Relation{Database: s.Session.Database, OID: rel.name.OID}}
}

// partsOf returns the types that a type is directly made of: its bases, or those of its columns.
func (s *Snapshot) partsOf(t *dataType) []uint32 {
	parts := slices.Clip(t.bases) // so that append copies
	if rel, ok := s.relations.byOID[t.relation]; ok {
		for _, c := range rel.columns {
			parts = append(parts, c.typ)
		}
	}
	return parts
}

// typeHolds reports whether a type is, or is made of, one that passes the test.
func (s *Snapshot) typeHolds(oid uint32, test func(*dataType) bool) bool {
	t, ok := s.types.byOID[oid]
	if !ok {
		return false
	}
	return test(t) || s.anyTypeHolds(s.partsOf(t), test)
}

func (s *Snapshot) anyTypeHolds(oids []uint32, test func(*dataType) bool) bool {
	return slices.ContainsFunc(oids, func(oid uint32) bool { return s.typeHolds(oid, test) })
}
