package tiers

import "github.com/querycache/querycache/providers"

// memory is the tier inside the process.
type memory struct {
	// store is nil if no entries are kept in memory.
	store    providers.Memory
	validity *validity
}

// get returns the query's entry if it is current, be it fresh or not, and otherwise nil.
// An entry that has been invalidated is simply never found again, and is replaced or evicted in time.
func (m *memory) get(q *Query) *entry {
	e := m.find(q)
	if e == nil || !m.validity.current(e, q) {
		return nil
	}
	return e
}

// find returns the query's entry, current or not, or nil.
func (m *memory) find(q *Query) *entry {
	if m.store == nil {
		return nil
	}
	e, ok := m.store.Get(q.Hash).(*entry)
	if !ok || e.key != string(q.Key) {
		return nil
	}
	return e
}

// put stores an entry, unless a load that began later has been quicker.
func (m *memory) put(q *Query, e *entry) {
	if m.store == nil {
		return
	}
	other := m.get(q)
	if other != nil && other.loaded > e.loaded && m.validity.clock.now() < other.expires {
		return
	}
	m.store.Set(q.Hash, e)
}

// remove deletes the query's entry, and reports whether it had one. An entry that is not current may
// only be pending, and would come back if that commit were cancelled.
func (m *memory) remove(q *Query) bool {
	if m.find(q) == nil {
		return false
	}
	m.store.Delete(q.Hash)
	return true
}
