package option

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

func listOf(options ...Option) List { return new(List).With(options) }

// valuesOf applies lists to the defaults, in order.
func valuesOf(lists ...List) Values {
	v := Defaults()
	for _, l := range lists {
		l.Apply(&v)
	}
	return v
}

// giving stands for the public options that would set these values.
func giving(values Values) Option { return Option{Set: func(v *Values) { *v = values }} }

func TestALaterOptionWins(t *testing.T) {
	until := listOf(giving(Values{TTL: Forever, Until: time.Unix(1, 0)}), FailSafe(time.Hour))
	got := valuesOf(until.With([]Option{TTL(time.Minute)}), listOf(FailSafe(0)))
	want := Values{TTL: time.Minute, TTLGiven: true}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("the values are %+v, want %+v", got, want)
	}
}

func TestListsThatAreMadeFromOneShareNothing(t *testing.T) {
	// Three appends leave room for a fourth, which both lists would otherwise write into.
	base := listOf(TTL(1), TTL(2), TTL(3), Tags([]string{"a"}), Tags([]string{"b"}), Tags([]string{"c"}))
	first := base.With([]Option{TTL(4), Tags([]string{"first"})})
	base.With([]Option{TTL(5), Tags([]string{"second"})})
	tags := []version.Slot{version.Tag("a"), version.Tag("b"), version.Tag("c"), version.Tag("first")}
	if valuesOf(first).TTL != 4 || !slices.Equal(first.Tags, tags) {
		t.Errorf("the first list has TTL %v and tags %v, want 4ns and %v", valuesOf(first).TTL, first.Tags, tags)
	}
}

func TestCheckRefusesWhatCannotHold(t *testing.T) {
	keep := func(_ result.Rows, d time.Duration) time.Duration { return d }
	for _, tt := range []struct {
		// want is how the error begins, or empty if there is none.
		want    string
		options []Option
	}{
		{"FailSafe is negative", []Option{FailSafe(-1)}},
		{"TTL and Until", []Option{giving(Values{UntilGiven: true}), TTL(2)}},
		{"Sliding is longer", []Option{giving(Values{Sliding: 3}), TTL(2)}},
		{"TierTTL is longer", []Option{giving(Values{MemoryTTL: 3}), TTL(2)}},
		{"TierTTL is longer", []Option{giving(Values{SharedTTL: 3}), TTL(2)}},
		{"RefreshEvery is no shorter", []Option{giving(Values{RefreshEvery: 2}), TTL(2)}},
		{"FailSafe's age is less", []Option{FailSafe(1), TTL(2)}},
		{"RefreshAhead has no expiry", []Option{giving(Values{RefreshAhead: 0.5}), TTL(Forever)}},
		{"SoftTimeout is no shorter", []Option{giving(Values{SoftTimeout: 2, HardTimeout: 2})}},
		{"SoftTimeout has nothing to serve", []Option{giving(Values{SoftTimeout: 1})}},
		{"SharedFlight needs", []Option{giving(Values{SharedFlight: true})}},
		{"StoreInBackground needs", []Option{giving(Values{StoreInBackground: true})}},
		{"TierTTL(SharedTier) needs", []Option{giving(Values{SharedTTL: 1})}},
		{"", []Option{giving(Values{Sliding: 2, MemoryTTL: 2, RefreshEvery: 1}), TTL(2)}},
		{"", []Option{FailSafe(2), TTL(2)}},
		{"", []Option{giving(Values{Sliding: 1}), FailSafe(1), TTL(2)}},
		{"", []Option{giving(Values{Sliding: 3, TTLFunc: keep}), TTL(2)}},
	} {
		list := listOf(tt.options...)
		merged := valuesOf(list)
		err := list.Check(&merged, false)
		accepted := err == nil && tt.want == ""
		refused := err != nil && tt.want != "" && strings.HasPrefix(err.Error(), tt.want)
		if !accepted && !refused {
			t.Errorf("%+v gave the error %v, want %q", merged, err, tt.want)
		}
	}
}

func TestOptionsFromTwoPlacesCompleteAndNeverContradictEachOther(t *testing.T) {
	policy := listOf(giving(Values{Sliding: time.Hour, SoftTimeout: time.Second, SharedFlight: true}))
	list := policy.With([]Option{TTL(time.Minute)})
	merged := valuesOf(list, listOf(FailSafe(time.Hour)))
	if err := list.Check(&merged, true); err != nil {
		t.Error(err)
	}
}
