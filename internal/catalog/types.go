package catalog

import (
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
)

// The values of pg_type.typcategory that matter here.
const (
	categoryRow      = 'C'
	categoryPseudo   = 'P'
	categoryString   = 'S'
	categoryTemporal = 'D'
	categoryUnknown  = 'X'
)

// The OIDs of built-in types never change.
const (
	oidInt8    = 20
	oidInt2    = 21
	oidInt4    = 23
	oidText    = 25
	oidVarchar = 1043
	oidDate    = 1082
	oidTime    = 1083
	oidTimetz  = 1266
	oidRecord  = 2249
)

type typeKey struct {
	oid     uint32
	coerced bool
}

// useType follows what runs when a value of one of the user's types is about: its automatic
// casts, its comparisons and, if values are coerced to it, its constraints.
func (r *resolver) useType(oid uint32, coerced bool, sc scope) {
	t := r.types.byOID[oid]
	if t == nil && oid >= firstUserOID {
		r.refuse("it uses a temporary type", sc)
	}
	if t == nil || r.typesRun[typeKey{oid, coerced}] {
		return
	}
	r.typesRun[typeKey{oid, coerced}] = true
	if oid < firstUserOID {
		if r.holds(oid, namesAnObject) {
			r.refuse("it looks up a name in the system catalog", sc)
		}
		return
	}
	for _, function := range t.compares {
		r.callOID(function, sc)
	}
	for _, c := range t.casts {
		if c.automatic {
			r.callOID(c.function, sc)
		}
	}
	if coerced {
		for _, check := range t.checks {
			r.facts(check, sc.inside("domain", t.name))
		}
	}
	for _, part := range r.parts(t) {
		r.useType(part, coerced, sc)
	}
}

// uses reports whether a type of the user's has turned up.
func (r *resolver) uses(oid uint32) bool {
	return oid >= firstUserOID && (r.typesRun[typeKey{oid, false}] || r.typesRun[typeKey{oid, true}])
}

func (s *Snapshot) parts(t *dataType) []uint32 {
	parts := slices.Clip(t.parts)
	if rel := s.relations.byOID[t.relation]; rel != nil {
		for _, c := range rel.columns {
			parts = append(parts, c.typ)
		}
	}
	return parts
}

// holds reports whether a type is, or is made of, one that passes the test.
func (s *Snapshot) holds(oid uint32, test func(*dataType) bool) bool {
	t := s.types.byOID[oid]
	return t != nil && (test(t) || slices.ContainsFunc(s.parts(t), func(part uint32) bool { return s.holds(part, test) }))
}

// namesAnObject reports regclass and its relatives. They are read and printed by the catalog of the
// moment, with the session's temporary tables in it.
func namesAnObject(t *dataType) bool {
	name := t.name
	return name.OID < firstUserOID && strings.HasPrefix(name.Name, "reg") && name.Name != "regconfig" && name.Name != "regdictionary"
}

func (r *resolver) castTo(t *dataType, operand analysis.Operand, sc scope) {
	name := t.name
	if r.holds(name.OID, isTemporal) && r.mayBeText(operand, sc, map[string]bool{}) {
		r.refuse(reasonComputedTime, sc)
	}
	if name.OID == oidTimetz && slices.Contains(r.sourceTypes(operand, sc, map[string]bool{}), oidTime) {
		r.refuse(reasonTimeOfDay, sc)
	}
	r.useType(name.OID, true, sc)
	for _, oid := range append(slices.Clip(t.parts), name.OID) { // a cast to a domain casts to its base
		if target := r.types.byOID[oid]; target != nil {
			for _, c := range target.casts {
				if c.target == oid {
					r.callOID(c.function, sc)
				}
			}
		}
	}
}

// columnTypes returns the types of the columns of that name in the relations met so far.
func (r *resolver) columnTypes(name string) (types []uint32) {
	for _, rel := range r.mentioned {
		if c := rel.column(name); c != nil {
			types = append(types, c.typ)
		}
	}
	return types
}
