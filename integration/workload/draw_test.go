package workload

import (
	"reflect"
	"testing"
)

func TestDraw(t *testing.T) {
	t.Parallel()
	w, err := Parse("test", "== 9 often\nlet x zipf 3\n== 1 seldom\nlet x any 3")
	if err != nil {
		t.Fatal(err)
	}
	const count = 5000
	visits := w.draw(count)
	if !reflect.DeepEqual(visits, w.draw(count)) {
		t.Error("two draws differ")
	}

	type outcome struct {
		page string
		x    any
	}
	seen := map[outcome]int{}
	for _, v := range visits {
		seen[outcome{v.page.name, v.values["x"]}]++
	}
	// With exponent 1.2, the values 1, 2 and 3 have the shares 58.7%, 25.6% and 15.7%.
	for o, want := range map[outcome]float64{
		{"often", int64(1)}: 52.9, {"often", int64(2)}: 23.0, {"often", int64(3)}: 14.1,
		{"seldom", int64(1)}: 3.3, {"seldom", int64(2)}: 3.3, {"seldom", int64(3)}: 3.3,
	} {
		got := percent(seen[o], count)
		if got < want-1.5 || got > want+1.5 {
			t.Errorf("%v came %.1f%% of the time, want about %v%%", o, got, want)
		}
	}
	if len(seen) != 6 {
		t.Errorf("some values are out of range: %v", seen)
	}
}
