package option

import (
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/version"
)

func TestADirectiveSaysWhatItsWordsDo(t *testing.T) {
	type meaning struct {
		marking          Marking
		ttl, failSafe    time.Duration
		skipInvalidation bool
	}
	const defaultTTL = 5 * time.Minute
	for _, tt := range []struct {
		comments []string
		want     meaning
		tags     []string
	}{
		{[]string{"/* see querycache: off */"}, meaning{Unmarked, defaultTTL, 0, false}, nil},
		{[]string{"/*querycache:on*/"}, meaning{Cacheable, defaultTTL, 0, false}, nil},
		{[]string{"-- querycache: off", "-- querycache: on"}, meaning{NotCacheable, defaultTTL, 0, false}, nil},
		{[]string{"-- querycache: skip-invalidation"}, meaning{Cacheable, defaultTTL, 0, true}, nil},
		{[]string{"/* querycache: ttl=30s failsafe=1h tags=a,b */"}, meaning{Cacheable, 30 * time.Second, time.Hour, false}, []string{"a", "b"}},
		{[]string{"-- querycache: ttl=1s tags=a", "-- querycache: ttl=2s"}, meaning{Cacheable, 2 * time.Second, 0, false}, []string{"a"}},
	} {
		d := ParseDirective(tt.comments)
		values := valuesOf(d.Options)
		got := meaning{d.Marking, values.TTL, values.FailSafe, d.SkipInvalidation}
		if got != tt.want || !slices.Equal(d.Options.Tags, version.Tags(tt.tags)) || d.Options.Err != nil {
			t.Errorf("%q means %+v with %+v, want %+v with tags %v", tt.comments, got, d.Options, tt.want, tt.tags)
		}
	}
}

func TestAWrongWordIsNamedInTheError(t *testing.T) {
	for _, word := range []string{"of", "ttl=30", "failsafe=", "tags="} {
		err := ParseDirective([]string{"-- querycache: on " + word}).Options.Err
		want := `"` + word + `" is not on, off, ttl=1m, failsafe=1h, tags=a,b or skip-invalidation`
		if err == nil || err.Error() != want {
			t.Errorf("the error is %v, want %s", err, want)
		}
	}
}
