package catalog

import (
	"maps"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

const (
	reasonComputedTime = "it turns computed text into a time, and that text may be 'now'"
	reasonTimeOfDay    = analysis.ReasonClock + ": a time of day in a zone depends on today's date"
	reasonTempRowType  = "it uses the row type of a temporary table"
	reasonTempType     = "it uses a temporary type"
)

// A typeUse says how a statement uses a type.
type typeUse uint8

const (
	asValue  typeUse = iota // values of it are read
	asTarget                // values are converted to it, which runs the constraints of domains
)

type typeKey struct {
	oid uint32
	use typeUse
}

// useType follows the code that a value of a type can run without any call being written: the
// type's automatic casts, its comparisons and its constraints, and those of the types that it is made of.
func (r *resolver) useType(oid uint32, use typeUse, sc scope) {
	t, ok := r.snapshot.types.byOID[oid]
	if !ok {
		if !isBuiltin(oid) { // the snapshot has every type that is not temporary
			r.verdict.doNotCache(reasonTempType, sc)
		}
		return
	}
	key := typeKey{oid: oid, use: use}
	if r.followedTypes[key] {
		return
	}
	r.followedTypes[key] = true

	if t.builtin() {
		if r.snapshot.typeHolds(oid, (*dataType).namesAnObject) {
			r.verdict.doNotCache("it looks up a name in the system catalog", sc)
		}
		return
	}
	// A value can be handed to a function that sets its own path, and that need not name the type
	// for this code to run there. So the path is not known.
	sc = sc.inEverySchema()
	for _, function := range t.comparisons {
		r.callOID(function, sc)
	}
	for _, c := range t.casts {
		if c.automatic {
			r.callOID(c.function, sc)
		}
	}
	if use == asTarget {
		for _, check := range t.checks {
			r.followFacts(check, sc.inside("domain", t.name))
		}
	}
	for _, part := range r.snapshot.partsOf(t) {
		r.useType(part, use, sc)
	}
}

// usesType reports whether a type has turned up so far.
func (r *resolver) usesType(oid uint32) bool {
	return r.followedTypes[typeKey{oid: oid, use: asValue}] || r.followedTypes[typeKey{oid: oid, use: asTarget}]
}

// followCast follows a cast to every type that its name may stand for.
func (r *resolver) followCast(cast analysis.Cast, sc scope) {
	if r.session.hasTemp(cast.Type.Name) {
		r.verdict.doNotCache(reasonTempRowType, sc)
	}
	if r.session.hasTemp(probe.TempType(cast.Type.Name)) { // it may be a domain with any constraint
		r.verdict.invalidateEverything(reasonTempType, sc)
	}
	types := r.snapshot.types.find(cast.Type, sc)
	if !cast.Type.HasOID() {
		r.bindings.of(sc).addTypes(types, sc)
	}
	for _, t := range types {
		r.castTo(t, cast.Operand, sc)
	}
}

// castTo follows a conversion to one type. The type of the operand is not known, so all the user's
// casts to it count.
func (r *resolver) castTo(t *dataType, operand analysis.Operand, sc scope) {
	oid := t.name.OID
	if r.snapshot.typeHolds(oid, (*dataType).isTemporal) && r.inference.mayBeText(operand, sc) {
		r.verdict.doNotCache(reasonComputedTime, sc)
	}
	if oid == oidTimetz && slices.Contains(r.inference.sourceTypes(operand, sc), oidTime) {
		r.verdict.doNotCache(reasonTimeOfDay, sc)
	}
	r.useType(oid, asTarget, sc)
	for _, base := range t.bases { // a cast to a domain casts to its base
		r.followCastFunctions(base, sc)
	}
	r.followCastFunctions(oid, sc)
}

func (r *resolver) followCastFunctions(target uint32, sc scope) {
	t, ok := r.snapshot.types.byOID[target]
	if !ok {
		return
	}
	for _, c := range t.casts {
		if c.target == target {
			r.callOID(c.function, sc)
		}
	}
}

// followCopiedType follows a variable that is declared with %TYPE or %ROWTYPE.
func (r *resolver) followCopiedType(copied analysis.CopiedType, sc scope) {
	if r.session.hasTemp(copied.Relation.Name) {
		r.verdict.doNotCache(reasonTempRowType, sc)
	}
	binding := r.bindings.of(sc)
	for _, rel := range unshadowed(r.snapshot.relations.find(copied.Relation, sc), sc) {
		source := &column{typ: rel.rowType}
		if copied.Column != "" {
			source = rel.column(copied.Column)
		}
		if source == nil {
			continue
		}
		r.useType(source.typ, asTarget, sc)
		binding.addVariable(copied, source)
	}
}

// followFilledRecords follows a function that makes a row from text:
//
//	SELECT * FROM jsonb_populate_record(NULL::orders, '{"created_at": "now"}')
//
// The row may be of any type that has turned up, and converting to it runs its domains' checks.
func (r *resolver) followFilledRecords(top scope) {
	for key := range maps.Clone(r.followedTypes) { // useType adds to the map
		r.useType(key.oid, asTarget, top)
		if !isBuiltin(key.oid) && r.snapshot.typeHolds(key.oid, (*dataType).isTemporal) {
			r.verdict.doNotCache(reasonComputedTime, top)
		}
	}
}
