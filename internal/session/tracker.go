// Package session follows the session of a connection.
package session

import (
	"context"
	"database/sql/driver"
	"maps"
	"strings"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/probe"
)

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
	state   *probe.State
	names   *catalog.Names // as probed
	loose   *catalog.Names // while they are in doubt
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
func (t *Tracker) Start(s *probe.State) {
	t.state, t.names = s, catalog.NewNames(s.Path, true, s.Temps)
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
		t.loose = catalog.NewNames(nil, false, temps)
	}
}

// ForgetUnset forgets which unkeyed settings did not exist. A function's SET clause leaves an
// empty value behind in a setting that had none.
func (t *Tracker) ForgetUnset() {
	maps.DeleteFunc(t.extra, func(_, value string) bool { return value == "" })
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

// Recodes reports that the server may convert the session's texts, so that a name outside ASCII
// is not spelled as the catalog spells it.
func (t *Tracker) Recodes() bool { return t.state != nil && t.state.Recodes }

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

var anyNames = catalog.NewNames(nil, false, nil)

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

// Apply notes a statement's change, whether or not it succeeded.
func (t *Tracker) Apply(c *catalog.Change, succeeded bool) {
	now := t.Names()
	path, moved := now.Path, c.TempsChange
	for _, set := range c.Sets {
		d := doubtOf(set.Name)
		if set.Name == analysis.Undo {
			d = (t.lasting | t.local) & doubtNames
		}
		if d&doubtNames != 0 {
			if path, moved = nil, true; c.Certain && succeeded {
				path = catalog.LoosePath(set.Path)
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
		temps := map[string]probe.TempKind{}
		maps.Copy(temps, now.Temps)
		for name, kind := range c.Temps {
			temps[name] = max(kind, temps[name])
		}
		t.loose = catalog.NewNames(path, false, temps)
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
	case probe.ResolvesNames(setting):
		return doubtSettings | doubtNames
	case setting == "standard_conforming_strings", setting == "client_encoding":
		return doubtSettings | doubtStrings | doubtReading | doubtGrammar
	case probe.IsGrammar(setting):
		return doubtSettings | doubtReading | doubtGrammar
	case setting == "transaction_isolation", setting == "default_transaction_isolation":
		return doubtSettings
	case probe.IsKeyed(setting):
		return doubtSettings | doubtReading
	}
	return 0
}

// EndTransaction notes that local changes are over, and that the others may have been undone.
func (t *Tracker) EndTransaction() {
	t.local, t.transactionLocks = 0, false
	if t.loose != nil {
		t.loose = catalog.NewNames(nil, false, t.loose.Temps)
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
	values, err := probe.Settings(ctx, conn, settings)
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

// Recipe says how to copy a Known session.
func (t *Tracker) Recipe(unkeyed []string) probe.Recipe { return t.state.Recipe(unkeyed, t.extra) }
