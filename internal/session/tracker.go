package session

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/probe"
)

// A Tracker follows a session's role and settings. It never works out a new value from a statement.
// It notes what may have changed, and the server is asked when that matters. Inside a transaction the
// server cannot be asked, so Names grow looser instead.
//
// The zero Tracker knows nothing.
type Tracker struct {
	// state is the last probe, and names follows from it.
	state *probe.State
	names *catalog.Names
	// queried holds the settings that queries have read, for as long as their values are known.
	queried map[string]probe.Setting

	// snapshot is the ID of the last catalog that the session was used under, or zero if there was none.
	snapshot uint64
	// keyPrefix and rights follow from the last probe and the catalog of that moment.
	keyPrefix [sha256.Size]byte
	rights    uint64

	// lasting is what is in doubt until the next probe, and local what is until the transaction ends.
	lasting, local doubt
	// loose is how names may resolve while they are in doubt. If it is nil, any schema may be on the path.
	loose *catalog.Names
	// changedSinceCheckout reports a lasting change, which the driver's reset may undo.
	changedSinceCheckout bool
	// transactionLocks reports that the transaction may hold an advisory lock.
	transactionLocks bool

	// No probe tells these two, so they outlast one.
	locks locks
	// unseenMode reports that an extension's function has changed how the session reads values.
	unseenMode bool
}

// start records a probe, which is never made in a transaction.
func (t *Tracker) start(state *probe.State, snapshot *catalog.Snapshot) {
	const exact = true
	t.state = state
	t.names = catalog.NewNames(state.Path, exact, state.Temps)
	t.queried = nil
	t.lasting, t.local = 0, 0
	t.loose = nil
	t.transactionLocks = false
	if snapshot == nil {
		t.snapshot = 0 // So the next catalog has the session probed again.
		return
	}
	t.snapshot = snapshot.ID
	t.rights = snapshot.Rights(state.Role)
	t.keyPrefix = sha256.Sum256(fmt.Appendf(nil, "%x %q %q %q", state.Digest, state.Server, snapshot.Recovered, snapshot.Fingerprint))
}

// State returns the last probe, which may be out of date, or nil.
func (t *Tracker) State() *probe.State { return t.state }

func (t *Tracker) sure(of doubt) bool { return t.state != nil && (t.lasting|t.local)&of == 0 }

// Known reports whether State is up to date.
func (t *Tracker) Known() bool { return t.sure(doubtAll) }

// NamesKnown reports whether State is up to date in what decides the meaning of a statement.
func (t *Tracker) NamesKnown() bool { return t.sure(doubtNames | doubtStrings) }

// StandardStrings reports whether standard_conforming_strings is known to be on.
func (t *Tracker) StandardStrings() bool { return t.sure(doubtStrings) && t.state.StandardStrings() }

// UTF8 reports whether client_encoding is known to be UTF-8.
func (t *Tracker) UTF8() bool { return t.sure(doubtStrings) && t.state.UTF8 }

// DefaultIsolation returns the level of a transaction that asks for none, or "" if it is not known.
func (t *Tracker) DefaultIsolation() string {
	if !t.Known() {
		return ""
	}
	return t.state.Isolation
}

func (t *Tracker) literals() sum {
	if !t.sure(doubtLiterals) {
		return sum{}
	}
	return knownSum(t.state.Literals)
}

func (t *Tracker) grammar() sum {
	if !t.sure(doubtGrammar) {
		return sum{}
	}
	return knownSum(t.state.Grammar)
}

func (t *Tracker) path() sum {
	names := t.Names()
	if !names.Exact {
		return sum{}
	}
	return knownSum(names.PathID)
}

var anyNames = LooseNames(nil, nil)

// LooseNames returns Names in which a name may stand for its match in any schema of the path.
// A nil path has every schema.
func LooseNames(path []string, temps map[string]probe.TempKind) *catalog.Names {
	const exact = false
	return catalog.NewNames(path, exact, temps)
}

// Names returns how names resolve now.
func (t *Tracker) Names() *catalog.Names {
	switch {
	case t.sure(doubtNames):
		return t.names
	case t.loose != nil:
		return t.loose
	}
	return anyNames
}

// UseCatalog notes the snapshot that a statement is about to be planned under. A new one puts the
// session in doubt: the search path depends on which schemas exist and who may use them, and the
// server may have reloaded its settings. The session is taken to read texts as before.
func (t *Tracker) UseCatalog(snapshot *catalog.Snapshot) {
	if t.snapshot != snapshot.ID {
		t.snapshot = snapshot.ID
		t.doubt(doubtSettings | doubtNames)
	}
}

// Forget puts all that a probe tells in doubt, for when something unseen has had the session.
func (t *Tracker) Forget() {
	t.doubt(doubtAll)
	if t.locks == locksHeld {
		t.locks = locksInDoubt
	}
}

// Checkout notes that the driver is about to reset the session, which may undo earlier changes.
func (t *Tracker) Checkout() {
	if t.changedSinceCheckout {
		t.Forget()
		t.changedSinceCheckout = false
	}
}

func (t *Tracker) doubt(what doubt) {
	temps := t.Names().Temps
	t.lasting |= what
	t.queried = nil
	t.loose = nil
	if len(temps) > 0 {
		t.loose = LooseNames(nil, temps) // They may still hide permanent tables.
	}
}

// apply notes a statement's change. One that failed may have made it too.
func (t *Tracker) apply(change *catalog.Change, succeeded bool) {
	before := t.Names()
	path := before.Path
	namesChange := change.TempsChange
	for _, set := range change.Sets {
		doubted := doubtOf(set)
		if set.Name == analysis.Undo {
			// Rolling back to a savepoint can only undo changes that are in doubt already.
			doubted = (t.lasting | t.local) & doubtNames
		}
		if doubted&doubtNames != 0 {
			namesChange = true
			path = nil
			if change.Certain && succeeded {
				path = catalog.LoosePath(set.Path)
			}
		}
		if set.Local {
			t.local |= doubted
		} else {
			t.lasting |= doubted
			t.changedSinceCheckout = true
		}
		t.forgetSetting(set)
	}
	if change.Locks {
		t.locks = locksInDoubt
	}
	if change.TransactionLocks {
		t.transactionLocks = true
	}
	if change.Mode {
		t.unseenMode = true
	}
	if change.TempsChange {
		t.lasting |= doubtNames
		t.changedSinceCheckout = true
	}
	if namesChange {
		temps := map[string]probe.TempKind{}
		maps.Copy(temps, before.Temps)
		for name, kind := range change.Temps {
			temps[name] = max(kind, temps[name])
		}
		t.loose = LooseNames(path, temps)
	}
}

// endTransaction notes that local changes are over, and that the others may have been undone.
func (t *Tracker) endTransaction() {
	t.local = 0
	t.transactionLocks = false
	if t.loose != nil {
		t.loose = LooseNames(nil, t.loose.Temps)
	}
}

// HasSettings reports whether the values of these queried settings are known.
func (t *Tracker) HasSettings(names []string) bool {
	for _, name := range names {
		if _, ok := t.queried[name]; !ok {
			return false
		}
	}
	return true
}

// RecordSettings records what the server has said of some queried settings.
func (t *Tracker) RecordSettings(settings []probe.Setting) {
	if t.queried == nil {
		t.queried = map[string]probe.Setting{}
	}
	for _, setting := range settings {
		t.queried[setting.Name] = setting
	}
}

// ForgetMissingSettings forgets which queried settings did not exist. A function's SET clause leaves
// an empty value behind in a setting that had none.
func (t *Tracker) ForgetMissingSettings() {
	maps.DeleteFunc(t.queried, func(_ string, s probe.Setting) bool { return !s.Exists })
}

// forgetSetting forgets the queried settings that a change to this one may reach. The server's own
// have old names, such as sort_mem for work_mem, and some follow others. A custom one stands alone.
func (t *Tracker) forgetSetting(set analysis.Set) {
	isCustom := func(name string) bool { return strings.Contains(name, ".") }
	switch {
	case set.OfAnySetting():
		t.queried = nil
	case isCustom(set.Name):
		delete(t.queried, set.Name)
	case set.Name != analysis.Undo:
		maps.DeleteFunc(t.queried, func(other string, _ probe.Setting) bool { return !isCustom(other) })
	}
}

// LocksInDoubt reports that asking the server may show the session to hold no advisory lock.
func (t *Tracker) LocksInDoubt() bool { return t.locks == locksInDoubt }

// RecordLocks records whether the session holds an advisory lock.
func (t *Tracker) RecordLocks(held bool) {
	t.locks = noLocks
	if held {
		t.locks = locksHeld
	}
}

// HiddenState says what keeps the session from using entries although its settings may be known.
// It returns "" if nothing does.
func (t *Tracker) HiddenState() (reason string) {
	switch {
	case t.locks != noLocks || t.transactionLocks:
		return "the session may hold an advisory lock"
	case t.unseenMode:
		return "an extension's function has changed how the session reads values"
	}
	return ""
}

// KeyPrefix stands for the role, the keyed settings, the server and the schema. It is right while the
// session is Known under a current catalog.
func (t *Tracker) KeyPrefix() *[sha256.Size]byte { return &t.keyPrefix }

// AppendSettings appends to a key the values of queried settings, which the tracker must have.
func (t *Tracker) AppendSettings(key []byte, names []string) []byte {
	for _, name := range names {
		setting := t.queried[name]
		if !setting.Exists {
			key = append(key, 0)
			continue
		}
		key = binary.AppendUvarint(key, uint64(1+len(setting.Value)))
		key = append(key, '=')
		key = append(key, setting.Value...)
	}
	return key
}

// Recipe says how to copy a Known session, with queried settings that the tracker must have.
func (t *Tracker) Recipe(names []string) probe.Recipe {
	settings := make([]probe.Setting, len(names))
	for i, name := range names {
		settings[i] = t.queried[name]
	}
	return probe.NewRecipe(t.state, settings)
}
