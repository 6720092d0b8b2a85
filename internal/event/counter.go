package event

import (
	"strings"
	"sync"
	"sync/atomic"
)

// maxTableSets bounds the sets of tables that are counted apart.
const maxTableSets = 4096

// Counts are the number of events of each Kind.
type Counts [kinds]uint64

// A Counter counts the events of the statements that have one set of tables. So a hit adds to one
// number, however many tables it reads.
type Counter struct {
	tables []string
	counts [kinds]atomic.Uint64
}

func (c *Counter) addTo(sum Counts) Counts {
	for kind := range sum {
		sum[kind] += c.counts[kind].Load()
	}
	return sum
}

// counters has a Counter for each set of tables.
type counters struct {
	// rest is for statements without tables, and for the sets past maxTableSets.
	rest Counter

	mu    sync.Mutex
	bySet map[string]*Counter
}

func (cs *counters) of(tables []string) *Counter {
	if len(tables) == 0 {
		return &cs.rest
	}
	set := strings.Join(tables, "\x00")
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if counter, ok := cs.bySet[set]; ok {
		return counter
	}
	if len(cs.bySet) >= maxTableSets {
		return &cs.rest
	}
	if cs.bySet == nil {
		cs.bySet = map[string]*Counter{}
	}
	counter := &Counter{tables: tables}
	cs.bySet[set] = counter
	return counter
}

func (cs *counters) total() Counts {
	sum := cs.rest.addTo(Counts{})
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for _, counter := range cs.bySet {
		sum = counter.addTo(sum)
	}
	return sum
}

func (cs *counters) byTable() map[string]Counts {
	sums := map[string]Counts{}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	for _, counter := range cs.bySet {
		for _, table := range counter.tables {
			sums[table] = counter.addTo(sums[table])
		}
	}
	return sums
}
