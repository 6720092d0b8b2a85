package session

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/probe"
	"github.com/querycache/querycache/internal/version"
)

// maxRoutines bounds the functions that a session has notes on, counted once for each search path.
const maxRoutines = 4096

// Prepared keeps track of what the server has prepared in a session.
//
// The server settles some things once, when it prepares a statement or first runs a function's body:
// the types of parameters, what names stand for, and what a literal such as '2024-03-01' means in the
// time zone of that moment. Drivers keep statements prepared, and PL/pgSQL keeps its plans. So on one
// connection a text can go on meaning what it meant then. With search_path = app, public:
//
//	SELECT * FROM orders WHERE id = $1;  -- prepared, and reads public.orders
//	CREATE TABLE app.orders (...);       -- on another connection
//	SELECT * FROM orders WHERE id = $1;  -- still reads public.orders here, and app.orders elsewhere
//
// Prepared notes the circumstances of the first time. Once they differ, the text is outdated in this
// session: its results are shared with no other, and its writes invalidate all that it may mean.
type Prepared struct {
	tracker  *Tracker
	versions *version.Table

	texts    textNotes
	routines map[routineKey]*Note
	// atConnect stands for what was prepared when the connection was made, as by a hook.
	atConnect Note
	// unseen stands for the functions that have no note, once one may have run without the cache seeing it.
	unseen *Note
	// tempChanges counts the changes to the session's temporary tables.
	tempChanges uint32

	// keyPrefix is the tracker's when the first note was made, or nil before that. mixed reports that
	// some note was made under another, or under none, and otherPrefix that the tracker has another now.
	keyPrefix          *[sha256.Size]byte
	mixed, otherPrefix bool

	owner string
}

// A routineKey names a note on a function. The server plans a body again under each search path.
type routineKey struct {
	routine uint64
	path    sum
}

func newPrepared(tracker *Tracker, versions *version.Table, keptByDriver int) Prepared {
	return Prepared{
		tracker:   tracker,
		versions:  versions,
		texts:     textNotes{limit: 2 * keptByDriver},
		atConnect: Note{circumstances: circumstances{stamp: versions.Stamp()}, guessed: true},
	}
}

// Owner returns a name that no other session has, for the keys of entries that are this one's alone.
func (p *Prepared) Owner() string {
	if p.owner == "" {
		p.owner = rand.Text()
	}
	return p.owner
}

// Outdated reports that a call may reach other tables or functions than its plan says, or give its
// parameters other types.
func (p *Prepared) Outdated(b *plan.Bound) bool {
	if len(b.Statement.Shape.Executes) > 0 {
		return true // No notes are kept on SQL's PREPARE.
	}
	return !p.allCurrent(b) && p.anyNote(b, p.meansOther)
}

// OtherSettings reports that the server may have read a query under other settings than the session's,
// or given it the row security policies of other rights. The session must be Known.
func (p *Prepared) OtherSettings(b *plan.Bound) bool {
	if p.allCurrent(b) {
		return false
	}
	state := p.tracker.state
	rights := p.tracker.rights + b.Plan.OwnersRights
	return p.anyNote(b, func(first *Note, binding *catalog.Binding) bool {
		hasLiterals := b.Plan.KeepsLiterals || b.Statement.HasDateLiteral && binding.OfStatement()
		otherLiterals := hasLiterals && first.literals != knownSum(state.Literals)
		otherGrammar := first.grammar != knownSum(state.Grammar)
		otherRights := first.rightsChanged || p.otherRights(first, state.Role, rights)
		return otherLiterals || otherGrammar || b.Plan.Policies && otherRights
	})
}

// allCurrent reports that every note was made under the present session and catalog. Nothing is
// outdated then, so a hit need not look at any of them.
func (p *Prepared) allCurrent(b *plan.Bound) bool {
	return !p.mixed && !p.otherPrefix && p.tempChanges == 0 && b.Name == "" && p.tracker.Known()
}

// anyNote reports whether a note on the call's text, or on one of its functions, passes the test.
func (p *Prepared) anyNote(b *plan.Bound, test func(*Note, *catalog.Binding) bool) bool {
	for i := range b.Bindings {
		binding := &b.Bindings[i]
		var first, underUnknownPath *Note
		if binding.OfStatement() {
			first = p.textNote(b)
		} else {
			first = cmp.Or(p.routines[p.routineKey(binding)], p.unseen)
			underUnknownPath = p.routines[routineKey{routine: binding.Routine}]
		}
		if first != nil && test(first, binding) {
			return true
		}
		if underUnknownPath != nil && test(underUnknownPath, binding) {
			return true
		}
	}
	return false
}

// textNote returns the note on a call's text, or nil.
func (p *Prepared) textNote(b *plan.Bound) *Note {
	note := p.texts.find(b.Hash())
	if note == nil && b.Name != "" {
		// It was prepared where the cache could not see, perhaps when the connection was made.
		return new(p.atConnect)
	}
	return note
}

func (p *Prepared) routineKey(binding *catalog.Binding) routineKey {
	if binding.Declarations {
		return routineKey{routine: binding.Routine} // Variables keep their types under every path.
	}
	return routineKey{routine: binding.Routine, path: p.tracker.path()}
}

// meansOther reports that what was prepared then may differ from what would be prepared now.
func (p *Prepared) meansOther(first *Note, now *catalog.Binding) bool {
	otherTypes := now.Types != 0 && (first.types != now.Types || first.uncertain)
	otherNames := now.Shadows && (first.names != now.Names || first.uncertain)
	if !otherTypes && !otherNames {
		return false
	}
	schemaChanged := first.uncertain || p.schemaChangedSince(first)
	maybeSamePath := !first.path.known || first.path == p.tracker.path()

	// Parameters keep their types for good. The difference is harmless only if it comes from a guess,
	// and nothing has changed since.
	onlyAGuess := first.guessed && !schemaChanged && maybeSamePath
	if otherTypes && !onlyAGuess {
		return true
	}
	// Under another path, the server looks names up again.
	return otherNames && schemaChanged && maybeSamePath
}

// otherRights reports that the role's rights have changed. Under another role, the server plans again.
func (p *Prepared) otherRights(first *Note, role uint32, rights uint64) bool {
	onlyAGuess := first.guessed && !p.schemaChangedSince(first)
	return first.role == role && first.rights != rights && !onlyAGuess
}

func (p *Prepared) schemaChangedSince(first *Note) bool {
	return first.tempChanges != p.tempChanges || !p.versions.SchemaCurrent(first.stamp)
}

// A Sending is a call that is about to be sent.
type Sending struct {
	*plan.Bound
	// Prepares reports that the text stays prepared afterwards.
	Prepares bool
	// AfterDDL reports that its transaction has changed the schema.
	AfterDDL bool
}

// NoteSending notes what a call is about to leave on the server. It returns the note on its text, or
// nil if that does not stay prepared.
func (p *Prepared) NoteSending(s Sending) (text *Note) {
	if s.Plan.LeavesSettings {
		p.tracker.ForgetMissingSettings()
	}
	mayRunAnything := s.Plan.Everything != "" && !s.Plan.IsDDL() && !s.Plan.Missing
	if mayRunAnything || s.Plan.Guessed {
		p.noteUnseen()
	}
	for i := range s.Bindings {
		binding := &s.Bindings[i]
		if !binding.OfStatement() {
			p.noteRoutine(s, binding)
			continue
		}
		first := p.textNote(s.Bound)
		// pgx runs a statement that the program has prepared for any call with the same text.
		preparedAlready := first != nil && (first.stmts > 0 || s.Name != "")
		if s.Prepares || preparedAlready {
			text = p.note(first, s, binding)
			text.hash = s.Hash()
			p.texts.use(text)
		}
	}
	return text
}

func (p *Prepared) noteRoutine(s Sending, binding *catalog.Binding) {
	key := p.routineKey(binding)
	first := p.routines[key]
	if first == nil && len(p.routines) >= maxRoutines {
		p.noteUnseen()
		return
	}
	if first == nil && p.unseen != nil {
		first = new(*p.unseen)
	}
	if p.routines == nil {
		p.routines = map[routineKey]*Note{}
	}
	p.routines[key] = p.note(first, s, binding)
}

// note brings a note up to date, or makes one if first is nil.
func (p *Prepared) note(first *Note, s Sending, binding *catalog.Binding) *Note {
	now := p.now(s.Plan)
	guessed := s.Plan.Guessed || s.Plan.Missing
	uncertain := first == nil && s.AfterDDL
	if guessed || uncertain || s.Plan.ChangesLiteralSettings || !p.allCurrent(s.Bound) {
		p.mixed = true
	} else if p.keyPrefix == nil {
		p.keyPrefix = new(p.tracker.keyPrefix)
	}
	if first == nil {
		return &Note{circumstances: now, names: binding.Names, types: binding.Types, guessed: guessed, uncertain: uncertain}
	}

	// The server may plan again at any time, so after a run under other settings it may hold either meaning.
	if s.Plan.ChangesLiteralSettings || now.literals.known && now.literals != first.literals {
		first.literals = sum{}
	}
	if now.grammar.known && now.grammar != first.grammar {
		first.grammar = sum{}
	}
	if guessed || !now.path.known {
		return first // This call shows no more of its meaning than the note has.
	}
	if s.Plan.Policies && p.otherRights(first, now.role, now.rights) {
		first.rightsChanged = true
	}
	if p.meansOther(first, binding) {
		if first.types != binding.Types {
			first.uncertain = true
		}
		return first
	}
	// It still means the same, so the note can be taken as made now.
	now.literals, now.grammar = first.literals, first.grammar
	first.circumstances = now
	first.names, first.types = binding.Names, binding.Types
	first.guessed = false
	return first
}

// now returns the circumstances in which a statement with this plan would be prepared.
func (p *Prepared) now(planned *plan.Plan) circumstances {
	now := circumstances{
		stamp:       p.versions.Stamp(),
		tempChanges: p.tempChanges,
		path:        p.tracker.path(),
		grammar:     p.tracker.grammar(),
		rights:      p.tracker.rights + planned.OwnersRights,
	}
	if !planned.ChangesLiteralSettings {
		now.literals = p.tracker.literals()
	}
	if p.tracker.state != nil {
		now.role = p.tracker.state.Role
	}
	return now
}

// noteUnseen notes that any function may run now.
func (p *Prepared) noteUnseen() {
	var literals, grammar sum
	if p.tracker.state != nil {
		literals = knownSum(p.tracker.state.Literals)
		grammar = knownSum(p.tracker.state.Grammar)
	}
	p.mixed = true
	if p.unseen == nil {
		now := circumstances{stamp: p.versions.Stamp(), tempChanges: p.tempChanges, literals: literals, grammar: grammar}
		p.unseen = &Note{circumstances: now, guessed: true}
	} else if p.unseen.literals != literals {
		p.unseen.literals = sum{}
	}
}

// noteFirstProbe gives the settings of the first probe to what was prepared before it.
func (p *Prepared) noteFirstProbe(state *probe.State) {
	literals, grammar := knownSum(state.Literals), knownSum(state.Grammar)
	p.atConnect.literals, p.atConnect.grammar = literals, grammar
	if p.unseen != nil {
		p.unseen.literals, p.unseen.grammar = literals, grammar
	}
}

// noteProbe is called when the tracker has recorded a probe, which is when its key prefix can change.
func (p *Prepared) noteProbe() {
	p.otherPrefix = p.keyPrefix != nil && *p.keyPrefix != p.tracker.keyPrefix
}

func (p *Prepared) noteTempsChanged() { p.tempChanges++ }

// NoteOwnInvalidation is for a text that named a table which was made outside the cache, and so has
// invalidated the catalog itself. That is no change of the schema since it was prepared.
func (p *Prepared) NoteOwnInvalidation(hash uint64) {
	note := p.texts.recent[hash]
	if note != nil && note.guessed {
		note.stamp = p.versions.Stamp()
		note.tempChanges = p.tempChanges
	}
}

// A DriverCache says what the driver's own cache has done with a text that was sent.
type DriverCache uint8

const (
	// Unchanged means that it holds the text if it did before.
	Unchanged DriverCache = iota
	// Kept means that it may hold the text now.
	Kept
	// Dropped means that it does not.
	Dropped
)

// NoteSent follows a NoteSending that returned a note.
func (p *Prepared) NoteSent(note *Note, cache DriverCache) {
	if cache != Unchanged {
		note.cached = cache == Kept
	}
	p.texts.release(note)
}

// Retain keeps a note for a statement that the program has prepared, until release is called.
func (p *Prepared) Retain(note *Note) (release func()) {
	note.stmts++
	return func() {
		note.stmts--
		p.texts.release(note)
	}
}
