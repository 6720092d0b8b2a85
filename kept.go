package querycache

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// The server settles some things once, when it prepares a statement or first runs a function's body:
// the types of parameters, what names stand for, and what a literal such as '2024-03-01' means in
// the time zone of that moment. Drivers keep statements prepared, and PL/pgSQL keeps its plans.
// So on one connection a text can go on meaning what it meant then.
//
// Each connection notes the circumstances of the first time. Once they differ, the text is outdated
// there: its results are shared with no other connection, and its writes invalidate all that it may mean.

// maxRoutines bounds the functions that a connection keeps notes on, counted once for each search path.
const maxRoutines = 4096

// unlikeAny stands for settings that are known to differ from the session's.
const unlikeAny = 1

// circumstances are those of a session at one moment. What is not known is zero.
type circumstances struct {
	stamp            uint64 // of the cache's versions
	temps            uint32 // keptPlans.temps
	path             uint64 // catalog.Names.PathID
	reading, grammar uint64 // as in probe.State
	role             uint32
	rights           uint64
}

// A preparation is a note on one text or function.
type preparation struct {
	circumstances
	names, types uint64 // as in catalog.Binding
	// guessed reports that names, types and rights come from no current catalog. They can be
	// put right for as long as the schema has not changed.
	guessed bool
	// uncertain reports a meaning that no one catalog shows: it was prepared after DDL in the same
	// transaction, or may have been prepared again with other types.
	uncertain bool
	// rightsChanged reports that it has run under other rights than the first.
	rightsChanged bool

	// stmts counts the driver.Stmts of the text, and cached reports that the driver may keep one of its own.
	stmts  int
	cached bool
}

type routineKey struct{ routine, path uint64 }

func (c *conn) routineKey(b *catalog.Binding) routineKey {
	if b.Declarations {
		return routineKey{routine: b.Routine}
	}
	return routineKey{b.Routine, c.session.Names().PathID}
}

// keptPlans are a connection's notes.
type keptPlans struct {
	// opening stands for what was prepared when the connection was made, as by a hook.
	opening preparation
	// temps counts the changes to the session's temporary tables.
	temps uint32
	// A driver keeps the statements that it used last. So when recent is full, older is dropped
	// and recent takes its place. Both are by the hash of the text.
	recent, older map[uint64]*preparation
	routines      map[routineKey]*preparation
	// unseen stands for the functions that have no note, once one may have run without the cache seeing it.
	unseen *preparation
	name   string

	// base is the keyBase under which all notes were made, unless varied. While the session
	// and the catalog are still those, nothing is outdated and a hit need not look.
	base   *[sha256.Size]byte
	varied bool
}

// owner returns a name that no other connection has.
func (k *keptPlans) owner() string {
	if k.name == "" {
		k.name = rand.Text()
	}
	return k.name
}

func (c *conn) circumstances(p *plan) circumstances {
	now := circumstances{
		stamp: c.cache.versions.Stamp(), temps: c.kept.temps, path: c.session.Names().PathID,
		reading: c.session.Reading(), grammar: c.session.Grammar(), rights: c.rights + p.OwnersRights,
	}
	if p.ChangesLiteralSettings {
		now.reading = unlikeAny
	}
	if state := c.session.State(); state != nil {
		now.role = state.Role
	}
	return now
}

// textHash tells a text from the same one under a name, which is another prepared statement.
func (r *request) textHash() uint64 {
	if r.named {
		return xxhash.Sum64String(r.sql)
	}
	return r.statement.hash
}

// text returns the note on a request's text, or nil.
func (k *keptPlans) text(r *request) *preparation {
	if first := k.recent[r.textHash()]; first != nil {
		return first
	}
	if first := k.older[r.textHash()]; first != nil || !r.named {
		return first
	}
	// It was prepared where the cache could not see, perhaps when the connection was made.
	return new(k.opening)
}

func (k *keptPlans) hasStmt(r *request) bool {
	note := k.text(r)
	return note != nil && (note.stmts > 0 || r.named)
}

// unvaried reports that all of the connection's notes are of the present session and catalog.
func (c *conn) unvaried(r *request) bool {
	k := &c.kept
	return !k.varied && k.temps == 0 && !r.named && c.session.Known() && (k.base == nil || *k.base == c.keyBase)
}

// anyNote reports whether a note on the request's text or on one of its functions passes the test.
func (c *conn) anyNote(r *request, test func(*preparation, *catalog.Binding) bool) bool {
	k := &c.kept
	for i := range r.bindings {
		b := &r.bindings[i]
		var first, loose *preparation
		if b.Routine == 0 {
			first = k.text(r)
		} else {
			first = cmp.Or(k.routines[c.routineKey(b)], k.unseen)
			loose = k.routines[routineKey{b.Routine, 0}] // from when the path was not known
		}
		if first != nil && test(first, b) || loose != nil && test(loose, b) {
			return true
		}
	}
	return false
}

var schemaSlot = []version.Slot{version.Schema}

func (c *conn) schemaChangedSince(first *preparation) bool {
	return first.temps != c.kept.temps || !c.cache.versions.Current(schemaSlot, first.stamp)
}

// outdated reports that the request may reach other tables or functions than its plan says, or
// give its parameters other types.
func (c *conn) outdated(r *request) bool {
	if len(r.statement.shape.Executes) > 0 {
		return true // no notes are kept on SQL's PREPARE
	}
	return !c.unvaried(r) && c.anyNote(r, c.meansOther)
}

func (c *conn) meansOther(first *preparation, now *catalog.Binding) bool {
	otherTypes := now.Types != 0 && (first.types != now.Types || first.uncertain)
	otherNames := now.Shadows && (first.names != now.Names || first.uncertain)
	if !otherTypes && !otherNames {
		return false
	}
	changed := first.uncertain || c.schemaChangedSince(first)
	samePath := first.path == 0 || first.path == c.session.Names().PathID // under another, the server looks names up again
	return otherTypes && (changed || !samePath || !first.guessed) || otherNames && changed && samePath
}

// misread reports that a query may have been read under other settings, or given the policies of
// other rights. The session must be known.
func (c *conn) misread(r *request) bool {
	state := c.session.State()
	return !c.unvaried(r) && c.anyNote(r, func(first *preparation, b *catalog.Binding) bool {
		dated := r.plan.KeepsLiterals || r.statement.dated && b.Routine == 0
		otherSettings := first.grammar != state.Grammar || dated && first.reading != state.Reading
		otherRights := first.rightsChanged || c.otherRights(first, state.Role, c.rights+r.plan.OwnersRights)
		return otherSettings || r.plan.Policies && otherRights
	})
}

// otherRights reports that the role's rights have changed. Under another role, the server plans again.
func (c *conn) otherRights(first *preparation, role uint32, rights uint64) bool {
	return first.role == role && first.rights != rights && (!first.guessed || c.schemaChangedSince(first))
}

// noteSending notes what a request is about to leave on the server. It returns the note on its
// text, or nil if the driver does not keep that prepared.
func (c *conn) noteSending(r *request, prepares bool) *preparation {
	if r.plan == nil {
		return nil
	}
	if r.plan.LeavesSettings {
		c.session.ForgetUnset()
	}
	if r.plan.Everything != "" && !r.plan.ddl() && !r.plan.Missing || r.plan.guessed {
		c.noteUnseen()
	}
	var text *preparation
	k := &c.kept
	for i := range r.bindings {
		switch b := &r.bindings[i]; {
		case b.Routine != 0:
			key := c.routineKey(b)
			first := k.routines[key]
			if first == nil && len(k.routines) >= maxRoutines {
				c.noteUnseen()
				continue
			}
			if first == nil && k.unseen != nil {
				first = new(*k.unseen)
			}
			if k.routines == nil {
				k.routines = map[routineKey]*preparation{}
			}
			k.routines[key] = c.renote(first, r, b)
		case prepares || k.hasStmt(r): // pgx runs a driver.Stmt's statement for the same text
			text = c.renote(k.text(r), r, b)
			k.remember(r.textHash(), text, 2*c.traits.KeptStatements)
		}
	}
	return text
}

// renote brings a note up to date, or makes one if first is nil.
func (c *conn) renote(first *preparation, r *request, b *catalog.Binding) *preparation {
	now, guessed := c.circumstances(r.plan), r.plan.guessed || r.plan.Missing
	afterDDL := first == nil && slices.Contains(c.tx.slots, version.Schema)
	if guessed || afterDDL || r.plan.ChangesLiteralSettings || !c.unvaried(r) {
		c.kept.varied = true
	} else if c.kept.base == nil {
		c.kept.base = new(c.keyBase)
	}
	if first == nil {
		return &preparation{circumstances: now, names: b.Names, types: b.Types, guessed: guessed, uncertain: afterDDL}
	}
	// The server may plan again at any time, so after a run under other settings it may hold either meaning.
	if now.reading != 0 && now.reading != first.reading {
		first.reading = 0
	}
	if now.grammar != 0 && now.grammar != first.grammar {
		first.grammar = 0
	}
	if guessed || now.path == 0 {
		return first
	}
	first.rightsChanged = first.rightsChanged || r.plan.Policies && c.otherRights(first, now.role, now.rights)
	if c.meansOther(first, b) {
		first.uncertain = first.uncertain || first.types != b.Types
	} else {
		now.reading, now.grammar = first.reading, first.grammar
		first.circumstances, first.names, first.types, first.guessed = now, b.Names, b.Types, false
	}
	return first
}

// noteUnseen notes that any function may run now.
func (c *conn) noteUnseen() {
	k, state := &c.kept, c.session.State()
	if state == nil {
		state = new(probe.State)
	}
	k.varied = true
	switch {
	case k.unseen == nil:
		now := circumstances{stamp: c.cache.versions.Stamp(), temps: k.temps, reading: state.Reading, grammar: state.Grammar}
		k.unseen = &preparation{circumstances: now, guessed: true}
	case k.unseen.reading != state.Reading:
		k.unseen.reading = 0
	}
}

// noteFirstState gives the settings of the first probe to what was prepared before it.
func (k *keptPlans) noteFirstState(state *probe.State) {
	k.opening.reading, k.opening.grammar = state.Reading, state.Grammar
	if k.unseen != nil {
		k.unseen.reading, k.unseen.grammar = state.Reading, state.Grammar
	}
}

func (k *keptPlans) remember(hash uint64, note *preparation, limit int) {
	if k.recent[hash] == note {
		return
	}
	if k.recent == nil || len(k.recent) >= limit {
		dropped := k.older
		k.older, k.recent = k.recent, map[uint64]*preparation{}
		for hash, old := range dropped {
			if old.stmts > 0 && k.older[hash] == nil {
				k.older[hash] = old
			}
		}
	}
	k.recent[hash] = note
}

// release forgets a text once nothing keeps it prepared.
func (k *keptPlans) release(hash uint64, note *preparation) {
	if note.stmts == 0 && !note.cached {
		delete(k.recent, hash)
		delete(k.older, hash)
	}
}

// excuse is for a text that named a table which was made outside, and so has invalidated the
// catalog itself. That is no change of the schema since it was prepared.
func (k *keptPlans) excuse(hash, stamp uint64) {
	if note := k.recent[hash]; note != nil && note.guessed {
		note.stamp, note.temps = stamp, k.temps
	}
}
