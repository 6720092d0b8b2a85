package event

import (
	"maps"
	"testing"
)

func TestAnEventCountsForEachOfItsTablesAndOnceInTheTotals(t *testing.T) {
	r, _ := recording(false)
	for _, tables := range [][]string{{"a", "b"}, {"a", "b"}, {"b"}, {"ab"}, nil} {
		r.Query(t.Context(), &Subject{Counter: r.CounterOf(tables)}, Miss)
	}
	want := map[string]Counts{"a": {Miss: 2}, "b": {Miss: 3}, "ab": {Miss: 1}}
	if !maps.Equal(r.ByTable(), want) || r.Totals().Counts != (Counts{Miss: 5}) {
		t.Errorf("the counts are %v of %v, want %v of 5 misses", r.ByTable(), r.Totals().Counts, want)
	}
}
