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
)

type typeKey struct {
	oid     uint32
	coerced bool
}

// useType follows what runs when a value of one of the user's types is about: its automatic
// casts and, if values are coerced to it, its constraints.
func (r *resolver) useType(oid uint32, coerced bool, sc scope) {
	t := r.types.byOID[oid]
	if t == nil || r.typesRun[typeKey{oid, coerced}] {
		return
	}
	r.typesRun[typeKey{oid, coerced}] = true
	if oid < firstUserOID {
		return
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

func isTemporal(t *dataType) bool { return t.category == categoryTemporal }
func isString(t *dataType) bool   { return t.category == categoryString }

// carriesText reports a type whose values can be turned into any text.
func carriesText(t *dataType) bool {
	return isString(t) || t.category == 'E' || t.category == 'U' && t.name.Name != "uuid"
}

func (r *resolver) castTo(t *dataType, operand analysis.Operand, sc scope) {
	name := t.name
	if name.OID < firstUserOID && strings.HasPrefix(name.Name, "reg") && name.Name != "regconfig" && name.Name != "regdictionary" {
		r.refuse("it looks up a name in the system catalog", sc)
	}
	if r.holds(name.OID, isTemporal) && r.mayBeText(operand, sc) {
		r.refuse("it turns computed text into a time, and that text may be 'now'", sc)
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

func (r *resolver) mayBeText(operand analysis.Operand, sc scope) bool {
	for _, name := range operand.Columns {
		types := r.columnTypes(name)
		if len(types) == 0 || slices.Contains(r.aliases, name) || slices.ContainsFunc(types, func(oid uint32) bool { return r.holds(oid, carriesText) }) {
			return true
		}
	}
	for _, name := range operand.Calls {
		// max and min give text only when they are given text.
		if slices.ContainsFunc(find(&r.functions, name, sc), func(f *function) bool {
			return r.holds(f.result, isString) && name.Name != "max" && name.Name != "min" && name.Name != "to_char"
		}) {
			return true
		}
	}
	return operand.Computed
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
