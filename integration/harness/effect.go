package harness

import (
	"reflect"
	"slices"
	"testing"
)

// An Effect says what a write does to the entries of some queries. Unlike a [Probe], a query may have
// any number of rows and columns, and its right answer is taken from the database.
type Effect struct {
	// Changed are the queries whose answers change.
	Changed []string
	// Kept keep their answers and their entries.
	Kept []string
	// Dropped keep their answers and lose their entries, as when a whole table is invalidated.
	Dropped []string
}

// Check caches the queries through cached, calls write, and wants the effect. The function must not
// return before the cache has been told of the write.
func (e Effect) Check(t testing.TB, cached, bare *Pool, write func()) {
	t.Helper()
	before := e.Warm(t, cached, bare)
	write()
	e.Want(t, cached, bare, before)
}

// Warm is the first half of [Effect.Check]. It makes each query a hit, and returns the answers.
func (e Effect) Warm(t testing.TB, cached, bare *Pool) (answers map[string]Observation) {
	t.Helper()
	answers = map[string]Observation{}
	for _, query := range slices.Concat(e.Changed, e.Kept, e.Dropped) {
		answers[query] = Observe(bare.QueryContext(t.Context(), query))
		if answers[query].Failed() {
			t.Fatalf("%s: %+v", query, answers[query])
		}
		cached.readAll(t, query, answers[query])
		if !cached.readAll(t, query, answers[query]) {
			t.Fatalf("%s is not cached", query)
		}
	}
	return answers
}

// Want is the second half of [Effect.Check]. It may be given another instance than the first was.
func (e Effect) Want(t testing.TB, cached, bare *Pool, before map[string]Observation) {
	t.Helper()
	for _, query := range slices.Concat(e.Changed, e.Kept, e.Dropped) {
		want := Observe(bare.QueryContext(t.Context(), query))
		changed := !reflect.DeepEqual(want, before[query])
		if changed != slices.Contains(e.Changed, query) {
			t.Fatalf("the test is wrong about %s: its rows went from %v to %v", query, before[query].Rows, want.Rows)
		}
		hit, wantHit := cached.readAll(t, query, want), slices.Contains(e.Kept, query)
		if hit != wantHit {
			t.Errorf("%s: hit = %t, want %t", query, hit, wantHit)
		}
	}
}

// readAll wants a result, and reports whether it came without asking the server.
func (p *Pool) readAll(t testing.TB, query string, want Observation) (hit bool) {
	t.Helper()
	before := p.Tracer.Count(query)
	WantSame(t, query, Observe(p.QueryContext(t.Context(), query)), want)
	return p.Tracer.Count(query) == before
}
