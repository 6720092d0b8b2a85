package change

import (
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/querycache/querycache/providers"
)

const unbounded = 1 << 30

// A generator draws changes and reads from so few values that they often meet.
type generator struct {
	*rand.Rand
	// values is how many a column has.
	values uint64
	// shapes stand for a program's statements. Each change is one of them with new values.
	shapes []Change
}

func newGenerator(seed uint64, shapes int) *generator {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), values: 4 << (seed % 6)}
	for range shapes {
		c := Change{Table: g.table(), Op: Op(g.IntN(3))}
		if c.Op != Insert {
			c.Old = g.pins(indexedPins + 2)
		}
		if c.Op != Delete {
			c.New = g.pins(indexedPins + 2)
		}
		if c.Op == Update {
			c.Columns = g.columns()
		}
		c.Unreferenced = c.Op == Insert && g.oneIn(2)
		g.shapes = append(g.shapes, c)
	}
	return g
}

func (g *generator) oneIn(n int) bool      { return g.IntN(n) == 0 }
func (g *generator) table() providers.Slot { return posts + providers.Slot(g.IntN(2)) }

// columns returns one column or two.
func (g *generator) columns() Columns {
	first, second := 1+g.IntN(body), 1+g.IntN(body)
	return Column(first) | Column(second)
}

// pins returns up to so many pins, which may repeat a field.
func (g *generator) pins(most int) Pins {
	fields := make(Pins, g.IntN(most+1))
	for i := range fields {
		fields[i].Field = ValueOf(1 + g.IntN(score))
	}
	return g.withNewValues(fields)
}

func (g *generator) withNewValues(fields Pins) (pins Pins) {
	for _, pin := range fields {
		values := make([]uint64, 1+g.IntN(2))
		for i := range values {
			values[i] = g.Uint64N(g.values)
		}
		pins = append(pins, NewPin(pin.Field, values))
	}
	return pins
}

func (g *generator) change() Change {
	c := g.shapes[g.IntN(len(g.shapes))]
	c.Old, c.New = g.withNewValues(c.Old), g.withNewValues(c.New)
	return c
}

func (g *generator) read() Read {
	selects := Presence | g.columns()
	return Read{
		Table: g.table(), Uses: selects | g.columns(), Selects: selects, Pins: g.pins(3), Held: g.pins(2),
		Empty: g.oneIn(4), AbsentCount: g.oneIn(4), Complete: g.oneIn(4), Referenced: g.oneIn(4),
	}
}

// compareWithList gives the same random changes to a log and to a plain list, and asks both about random
// reads. It fails if the log misses a change, and returns how often only the log has found one.
func compareWithList(t *testing.T, seed uint64, shapes, maxBytes int) (falseAlarms int) {
	t.Helper()
	g, log := newGenerator(seed, shapes), NewLog(maxBytes)
	var list []Change
	// lengthAt has the length of the list at each stamp.
	lengthAt := []int{0}
	for stamp := 1; stamp <= 100; stamp++ {
		for range 1 + g.IntN(4) {
			list = append(list, g.change())
		}
		log.Add(list[lengthAt[stamp-1]:], uint64(stamp))
		lengthAt = append(lengthAt, len(list))

		for range 6 {
			// Recent stamps are the likeliest, since most reads are affected by something in a long list.
			reads, since := []Read{g.read()}, stamp-g.IntN(1+g.IntN(stamp+1))
			got, want := log.Affects(reads, uint64(since)), Affects(list[lengthAt[since]:], reads)
			if want && !got {
				t.Fatalf("seed %d, %d shapes, %d bytes: at stamp %d the log misses a change since %d to %+v", seed, shapes, maxBytes, stamp, since, reads)
			}
			if got && !want {
				falseAlarms++
			}
		}
	}
	return falseAlarms
}

func TestALogMissesNoChangeHoweverLittleItCanHold(t *testing.T) {
	for _, maxBytes := range []int{0, 1 << 10, 1 << 12, 1 << 14, 1 << 16, unbounded} {
		for seed, shapes := range []int{1, 2, 3, 5, 20, 8 * maxKindsPerTable} {
			compareWithList(t, uint64(maxBytes+seed), shapes, maxBytes)
		}
	}
}

func TestALogIsExactWhileItHasForgottenNothing(t *testing.T) {
	for seed := range uint64(24) {
		falseAlarms := compareWithList(t, seed, 1+int(seed)/3, unbounded)
		if falseAlarms > 0 {
			t.Errorf("seed %d: the log found %d reads affected that are not", seed, falseAlarms)
		}
	}
}

// A writer adds changes to a log, each with a stamp of its own.
type writer struct {
	*Log
	stamp uint64
}

func (w *writer) write(c Change) {
	w.stamp++
	w.Add([]Change{c}, w.stamp)
}

func TestOnlyTheIndexRulesOutMoreChangesThanALongWalk(t *testing.T) {
	w := writer{Log: NewLog(unbounded)}
	for i := range uint64(longWalk + 1) {
		w.write(insert(append(where(author, i%2), where(score, i%2)...)))
	}
	// Each of these values has been written, but never the two together.
	crossed := []Read{{Table: posts, Pins: append(where(author, 0), where(score, 1)...)}}
	if w.Affects(crossed, 1) {
		t.Error("the log is not exact for longWalk changes")
	}
	if !w.Affects(crossed, 0) {
		t.Error("the log has walked through more than longWalk changes")
	}
	if w.Affects([]Read{topPosts()}, 0) {
		t.Error("a value that no change has had is affected")
	}
}

func TestWhatIsBusyCostsOnlyItsOwnReads(t *testing.T) {
	for name, busy := range map[string]func(n uint64) Change{
		"a table":  func(n uint64) Change { return Change{Table: users, Op: Delete, Old: where(id, n)} },
		"a column": func(n uint64) Change { return update(body, where(id, n)) },
		"a table with ever new kinds of change": func(n uint64) Change {
			return Change{Table: users, Op: Update, Columns: Columns(2 * n), Old: where(id, n)}
		},
	} {
		w := writer{Log: NewLog(1 << 16)}
		w.write(update(title, where(id, 3)))
		for n := range uint64(2000) {
			w.write(busy(1 + n))
		}
		if w.Affects([]Read{topPosts()}, 0) {
			t.Errorf("%s: a read that has nothing to do with it is affected", name)
		}
		// No row of these was written, so they are affected only if the log has had to forget.
		own := []Read{{Table: busy(1).Table, Uses: Column(body), Held: where(id, 0)}}
		if !w.Affects(own, 1) || w.Affects(own, w.stamp-1) {
			t.Errorf("%s: the log must forget its oldest changes, and keep its latest", name)
		}
	}
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestALogTakesAboutMaxBytesOfHeap(t *testing.T) {
	const maxBytes = 1 << 18
	for name, tt := range map[string]struct {
		count  uint64
		change func(n uint64) Change
	}{
		"one row at a time": {10_000, func(n uint64) Change { return remove(where(id, n)) }},
		"many rows at a time": {400, func(n uint64) Change {
			ids := make([]uint64, 100)
			for i := range ids {
				ids[i] = 100*n + uint64(i)
			}
			return remove(where(id, ids...))
		}},
		"many tables": {1000, func(n uint64) Change { return Change{Table: providers.Slot(n), Op: Delete, Old: where(id, n)} }},
		// Each table has had a larger share of the log than it is left with.
		"one busy table after another": {16_000, func(n uint64) Change {
			return Change{Table: providers.Slot(n / 1000), Op: Delete, Old: where(id, n)}
		}},
	} {
		before := liveHeap()
		w := writer{Log: NewLog(maxBytes)}
		for n := range tt.count {
			w.write(tt.change(n))
		}
		taken := liveHeap() - before
		runtime.KeepAlive(w)
		if taken < maxBytes/3 || taken > maxBytes*5/4 {
			t.Errorf("%s: the log takes %d bytes, want about %d", name, taken, maxBytes)
		}
	}
}
