package session

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/analysis"
)

// Names is what is known of how a session resolves names.
type Names struct {
	// Path is the search path. Nil means that any schema may be on it.
	Path []string
	// Exact reports that the first match on Path is the one. Otherwise any match may be.
	Exact bool
	Temps map[string]TempKind
	// ID is the same for equal Names.
	ID [sha256.Size]byte
	// PathID is the same for equal exact paths, and zero for a loose one.
	PathID uint64
}

// NewNames returns Names with their ID.
func NewNames(path []string, exact bool, temps map[string]TempKind) *Names {
	n := &Names{Path: path, Exact: exact, Temps: temps, ID: sha256.Sum256(fmt.Appendf(nil, "%q %t %#v", path, exact, temps))}
	if exact {
		n.PathID = xxhash.Sum64String(strings.Join(path, "\x00"))
	}
	return n
}

// LoosePath returns the schemas that a search_path given by constants may lead to.
func LoosePath(path []string) []string {
	if len(path) == 0 || slices.Contains(path, "$user") {
		return nil
	}
	return append([]string{"pg_catalog"}, path...)
}

// A Change is what a statement may do to its session.
type Change struct {
	Sets []analysis.Set
	// Temps are the temporary relations that it creates.
	Temps map[string]TempKind
	// TempsChange reports that it creates or drops some.
	TempsChange bool
	// Certain reports that the Sets happen, in order, if the statement succeeds.
	Certain bool
	// Locks reports that it may take or release advisory locks for the session, and TransactionLocks
	// that it may take one until the transaction ends.
	Locks, TransactionLocks bool
	// Mode reports that it changes how the session reads values, in a way that no setting shows.
	Mode bool
}

// Anything is the Change of a statement of which nothing is known.
func Anything() Change {
	return Change{Sets: []analysis.Set{{}}, TempsChange: true, Locks: true, TransactionLocks: true}
}

// None reports whether the session stays as it is.
func (c *Change) None() bool {
	return len(c.Sets) == 0 && !c.TempsChange && !c.Locks && !c.TransactionLocks && !c.Mode
}

// Lasts reports whether some of the change can outlast the transaction.
func (c *Change) Lasts() bool {
	return c.TempsChange || c.Locks || c.Mode || slices.ContainsFunc(c.Sets, func(s analysis.Set) bool { return !s.Local })
}

// doubt is a set of things that may differ from the last probe.
type doubt uint8

const (
	doubtSettings doubt = 1 << iota
	doubtNames
	doubtStrings // standard_conforming_strings and client_encoding
	doubtReading // State.Reading
	doubtGrammar // State.Grammar, whose settings are so rare that only naming one puts it in doubt
	doubtAll     = doubtSettings | doubtNames | doubtStrings | doubtReading
)

// A Tracker follows one connection's session. It never works out a new value from a
// statement: it notes what may have changed, and the server is asked when that matters.
// Inside a transaction the server cannot be asked, so Names grow looser instead.
//
// The zero Tracker knows nothing.
type Tracker struct {
	state   *State
	names   *Names // as probed
	loose   *Names // while they are in doubt
	lasting doubt
	local   doubt // until the transaction ends
	extra   map[string]string
	changed bool
	// transactionLocks reports that the transaction may hold an advisory lock.
	transactionLocks bool

	// No probe tells these, so they outlast one.
	locks locks
	mode  bool
}

// Start records a probe.
func (t *Tracker) Start(s *State) {
	t.state, t.names = s, NewNames(s.Path, true, s.Temps)
	t.loose, t.lasting, t.local, t.extra = nil, 0, 0, nil
	t.transactionLocks = false // no probe is made in a transaction
}

// Forget puts all that a probe tells in doubt, for when something unseen has had the session.
func (t *Tracker) Forget() {
	t.doubt(doubtAll)
	if t.locks == locksHeld {
		t.DoubtLocks()
	}
}

// Recheck is Forget for a new catalog. The search path depends on which schemas exist and who may
// use them, and the server may have reloaded its settings. It is taken to read texts as before.
func (t *Tracker) Recheck() { t.doubt(doubtSettings | doubtNames) }

func (t *Tracker) doubt(what doubt) {
	temps := t.Names().Temps
	t.lasting, t.loose, t.extra = t.lasting|what, nil, nil
	if len(temps) > 0 {
		t.loose = NewNames(nil, false, temps)
	}
}

// ForgetUnset forgets which unkeyed settings did not exist. A function's SET clause leaves an
// empty value behind in a setting that had none.
func (t *Tracker) ForgetUnset() {
	maps.DeleteFunc(t.extra, func(_, value string) bool { return value == "" })
}

// State returns the last probe, which may be out of date, or nil.
func (t *Tracker) State() *State { return t.state }

func (t *Tracker) sure(of doubt) bool { return t.state != nil && (t.lasting|t.local)&of == 0 }

// Known reports whether State is up to date.
func (t *Tracker) Known() bool { return t.sure(doubtAll) }

// NamesKnown reports whether State is up to date in what decides the meaning of a statement.
func (t *Tracker) NamesKnown() bool { return t.sure(doubtNames | doubtStrings) }

// StandardStrings reports whether standard_conforming_strings is known to be on.
func (t *Tracker) StandardStrings() bool { return t.sure(doubtStrings) && t.state.StandardStrings() }

// UTF8 reports whether client_encoding is known to be UTF-8.
func (t *Tracker) UTF8() bool { return t.sure(doubtStrings) && t.state.utf8 }

// Recodes reports that the server may convert the session's texts, so that a name outside ASCII
// is not spelled as the catalog spells it.
func (t *Tracker) Recodes() bool { return t.state != nil && t.state.recodes }

// Reading returns State.Reading, or zero if it is in doubt.
func (t *Tracker) Reading() uint64 {
	if !t.sure(doubtReading) {
		return 0
	}
	return t.state.Reading
}

// Grammar returns State.Grammar, or zero if it is in doubt.
func (t *Tracker) Grammar() uint64 {
	if !t.sure(doubtGrammar) {
		return 0
	}
	return t.state.Grammar
}

// InUnseenMode reports that the session may read values in a way that no setting shows.
func (t *Tracker) InUnseenMode() bool { return t.mode }

var anyNames = NewNames(nil, false, nil)

// Names returns how names resolve now.
func (t *Tracker) Names() *Names {
	switch {
	case t.sure(doubtNames):
		return t.names
	case t.loose != nil:
		return t.loose
	}
	return anyNames
}

// Apply notes a statement's change, whether or not it succeeded.
func (t *Tracker) Apply(c *Change, succeeded bool) {
	now := t.Names()
	path, moved := now.Path, c.TempsChange
	for _, set := range c.Sets {
		d := doubtOf(set.Name)
		if set.Name == analysis.Undo {
			d = (t.lasting | t.local) & doubtNames
		}
		if d&doubtNames != 0 {
			if path, moved = nil, true; c.Certain && succeeded {
				path = LoosePath(set.Path)
			}
		}
		if set.Local {
			t.local |= d
		} else {
			t.lasting, t.changed = t.lasting|d, true
		}
		t.forgetSetting(set.Name)
	}
	if c.Locks {
		t.DoubtLocks()
	}
	t.transactionLocks, t.mode = t.transactionLocks || c.TransactionLocks, t.mode || c.Mode
	if c.TempsChange {
		t.lasting, t.changed = t.lasting|doubtNames, true
	}
	if moved {
		temps := map[string]TempKind{}
		maps.Copy(temps, now.Temps)
		for name, kind := range c.Temps {
			temps[name] = max(kind, temps[name])
		}
		t.loose = NewNames(path, false, temps)
	}
}

// forgetSetting forgets the unkeyed settings that a change to this one may reach. The server's own
// have old names, such as sort_mem for work_mem, and some follow others. A custom one stands alone.
func (t *Tracker) forgetSetting(name string) {
	isCustom := func(name string) bool { return strings.Contains(name, ".") }
	switch {
	case name == "":
		t.extra = nil
	case isCustom(name):
		delete(t.extra, name)
	case name != analysis.Undo:
		maps.DeleteFunc(t.extra, func(other, _ string) bool { return !isCustom(other) })
	}
}

func doubtOf(setting string) doubt {
	switch {
	case setting == "":
		return doubtAll
	case ResolvesNames(setting):
		return doubtSettings | doubtNames
	case setting == "standard_conforming_strings", setting == "client_encoding":
		return doubtSettings | doubtStrings | doubtReading | doubtGrammar
	case slices.Contains(grammar, setting):
		return doubtSettings | doubtReading | doubtGrammar
	case setting == "transaction_isolation", setting == "default_transaction_isolation":
		return doubtSettings
	case slices.Contains(keyed, setting):
		return doubtSettings | doubtReading
	}
	return 0
}

// EndTransaction notes that local changes are over, and that the others may have been undone.
func (t *Tracker) EndTransaction() {
	t.local, t.transactionLocks = 0, false
	if t.loose != nil {
		t.loose = NewNames(nil, false, t.loose.Temps)
	}
}

// Checkout notes that the driver is about to reset the session, which may undo earlier changes.
func (t *Tracker) Checkout() {
	if t.changed {
		t.Forget()
		t.changed = false
	}
}

// Has reports whether the values of these unkeyed settings are known.
func (t *Tracker) Has(settings []string) bool {
	for _, name := range settings {
		if _, ok := t.extra[name]; !ok {
			return false
		}
	}
	return true
}

// Value returns a value, as Settings gives it, that the tracker Has.
func (t *Tracker) Value(setting string) string { return t.extra[setting] }

// Learn asks the server for unkeyed settings. The connection must not be in a transaction.
func (t *Tracker) Learn(ctx context.Context, conn driver.Conn, settings []string) error {
	values, err := Settings(ctx, conn, settings)
	if err != nil {
		return err
	}
	if t.extra == nil {
		t.extra = map[string]string{}
	}
	for i, name := range settings {
		t.extra[name] = values[i]
	}
	return nil
}
