package session

// circumstances are those of a session at one moment.
type circumstances struct {
	// stamp is that of the cache's versions, and tempChanges is Prepared's count. Together they tell
	// whether the schema has changed since.
	stamp       uint64
	tempChanges uint32

	path, literals, grammar sum
	// role is zero if the session has not been probed. rights sums up what it may do.
	role   uint32
	rights uint64
}

// A Note says what one text or one function meant when the server first prepared it in a session.
type Note struct {
	circumstances
	// names and types are those of its catalog.Binding.
	names, types uint64
	// guessed reports that names, types and rights come from no current catalog. They can be
	// put right for as long as the schema has not changed.
	guessed bool
	// uncertain reports a meaning that no one catalog shows: it was prepared after DDL in the same
	// transaction, or may have been prepared again with other types.
	uncertain bool
	// rightsChanged reports that it has run under other rights than the first.
	rightsChanged bool

	// The rest is only for a text. hash is its plan.Bound.Hash.
	hash uint64
	// stmts counts the program's prepared statements that have it.
	stmts int
	// cached reports that the driver may keep one in a cache of its own.
	cached bool
}

// textNotes holds the notes on texts, by their hash. A driver's cache keeps the statements that it used
// last, so this does too: when recent is full, older is dropped and recent takes its place.
type textNotes struct {
	recent, older map[uint64]*Note
	// limit is the size at which recent is full.
	limit int
}

// find returns the note on a text, or nil.
func (t *textNotes) find(hash uint64) *Note {
	if note, ok := t.recent[hash]; ok {
		return note
	}
	return t.older[hash]
}

// use makes a note one of the recent ones.
func (t *textNotes) use(note *Note) {
	if t.recent[note.hash] == note {
		return
	}
	if t.recent == nil || len(t.recent) >= t.limit {
		dropped := t.older
		t.older = t.recent
		t.recent = map[uint64]*Note{}
		// The program's own prepared statements last for as long as it likes.
		for hash, old := range dropped {
			if old.stmts > 0 && t.older[hash] == nil {
				t.older[hash] = old
			}
		}
	}
	t.recent[note.hash] = note
}

// release forgets a text if nothing keeps it prepared.
func (t *textNotes) release(note *Note) {
	if note.stmts == 0 && !note.cached {
		delete(t.recent, note.hash)
		delete(t.older, note.hash)
	}
}
