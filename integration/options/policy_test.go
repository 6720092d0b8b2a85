package options

import (
	"context"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

const (
	readTAndU = `SELECT v || n FROM t JOIN u USING (id) WHERE id = 1` // "one10"

	policyTables = `
		CREATE VIEW over_t AS SELECT * FROM t;
		CREATE FUNCTION from_t() RETURNS text STABLE LANGUAGE sql AS 'SELECT v FROM t WHERE id = 1';
		CREATE SCHEMA s;
		CREATE TABLE s.t AS SELECT 'other' AS v;
		CREATE TABLE whole (id int) PARTITION BY LIST (id);
		CREATE TABLE part PARTITION OF whole DEFAULT;
		INSERT INTO whole VALUES (7)`
)

func TestPolicyChoosesByTable(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, policyTables)
	queries := map[string]struct{ sql, want string }{
		"t":        {harness.ReadT, "one"},
		"u":        {harness.ReadU, "10"},
		"join":     {readTAndU, "one10"},
		"view":     {`SELECT v FROM over_t WHERE id = 1`, "one"},
		"function": {`SELECT from_t()`, "one"},
		"s.t":      {`SELECT v FROM s.t`, "other"},
		"whole":    {`SELECT id FROM whole`, "7"},
		"part":     {`SELECT id FROM part`, "7"},
		"none":     {`SELECT abs(1)`, "1"},
	}
	all := querycache.CacheAll()
	for name, tc := range map[string]struct {
		policy querycache.Policy
		cached []string
	}{
		"CacheMarked":       {querycache.CacheMarked(), nil},
		"AnyOf":             {all.AnyOf("public.t"), []string{"t", "join", "view", "function"}},
		"AnyOf a bare name": {all.AnyOf("t"), []string{"t", "join", "view", "function", "s.t"}},
		"AnyOf twice":       {all.AnyOf("u").AnyOf("whole"), []string{"u", "join", "whole", "part"}},
		"AnyOf nothing":     {all.AnyOf(), nil},
		"Only":              {all.Only("public.t"), []string{"t", "view", "function"}},
		"Only two":          {all.Only("over_t", "u"), []string{"t", "u", "join", "view", "function"}},
		"Only a parent":     {all.Only("whole"), []string{"whole", "part"}},
		"Only a typo":       {all.Only("tt"), nil},
		"Except":            {all.Except("public.t"), []string{"u", "s.t", "whole", "part", "none"}},
		"Except a parent":   {all.Except("t", "u", "whole"), []string{"none"}},
		"Except a child":    {all.Except("t", "u", "part"), []string{"none"}},
		"AnyOf and Except":  {all.AnyOf("u").Except("t"), []string{"u"}},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, querycache.Config{Policy: tc.policy})
			for name, query := range queries {
				read := fx.Ask(query.sql)
				read.Misses(query.want)
				if hit := read.Is(query.want); hit != slices.Contains(tc.cached, name) {
					t.Errorf("%s: hit is %t", name, hit)
				}
				read.With().HitsOnSecondRead(query.want)
			}
		})
	}
}

func TestPolicyMethodsLeaveTheirReceiverAlone(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, policyTables)
	base := querycache.CacheAll().Except("part").Except("whole").Except("s.t")
	withoutT, withoutU := base.Except("public.t"), base.Except("u")

	d.Fixture(t, querycache.Config{Policy: base}).Ask(readTAndU).MissesThenHits("one10")
	fx := d.Fixture(t, querycache.Config{Policy: withoutT})
	fx.Ask(harness.ReadT).IsBypassed("one", "Except")
	fx.Ask(harness.ReadU).MissesThenHits("10")
	d.Fixture(t, querycache.Config{Policy: withoutU}).Ask(harness.ReadT).MissesThenHits("one")
}

func TestPolicyFollowsTheSchema(t *testing.T) {
	t.Parallel()
	fx := harness.NewDatabase(t, `CREATE VIEW shown AS SELECT v FROM t WHERE id = 1`).Fixture(t, querycache.Config{Policy: querycache.CacheAll().Except("secrets")})
	read := fx.Ask(`SELECT v FROM shown`)
	read.MissesThenHits("one")
	harness.MustExec(t, fx, `CREATE TABLE secrets AS SELECT 'secret' AS v; CREATE OR REPLACE VIEW shown AS SELECT v FROM secrets`)
	read.IsBypassed("secret", "Except")
}

func TestSkip(t *testing.T) {
	t.Parallel()
	policy := querycache.CacheAll().Skip(regexp.MustCompile(`-- live`)).Skip(regexp.MustCompile(`id = 2`))
	fx := harness.NewDatabase(t).Fixture(t, querycache.Config{Policy: policy})
	// The skipped texts differ from this one only in a comment and in a literal.
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.Ask(harness.ReadT+` -- live`).IsBypassed("one", "Skip")
	fx.Ask(`SELECT v FROM t WHERE id = 2`).IsBypassed("two", "Skip")
	fx.Ask(harness.ReadT + ` -- live`).With().MissesThenHits("one")
}

func TestTableTTL(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t, policyTables)
	policy := querycache.CacheAll(querycache.TTL(10*time.Minute)).TableTTL("u", time.Hour).TableTTL("public.t", time.Minute)
	for name, tc := range map[string]struct {
		query, want string
		mark        []querycache.Option
		ttl         time.Duration
	}{
		"shorter than the default": {harness.ReadT, "one", nil, time.Minute},
		"longer than the default":  {harness.ReadU, "10", nil, time.Hour},
		"the shortest of several":  {readTAndU, "one10", nil, time.Minute},
		"under a view":             {`SELECT v FROM over_t WHERE id = 1`, "one", nil, time.Minute},
		"another table":            {`SELECT v FROM s.t`, "other", nil, 10 * time.Minute},
		"a directive beats it":     {harness.ReadT + ` -- querycache: ttl=2h`, "one", nil, 2 * time.Hour},
		"the context beats both":   {harness.ReadT + ` -- querycache: ttl=2h`, "one", []querycache.Option{querycache.TTL(3 * time.Hour)}, 3 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			fx := d.Fixture(t, querycache.Config{Policy: policy})
			wantLifetime(fx, fx.Ask(tc.query).With(tc.mark...), tc.want, tc.ttl)
		})
	}
}

func TestCacheMarkedGivesDefaults(t *testing.T) {
	t.Parallel()
	fx := harness.NewDatabase(t).Fixture(t, querycache.Config{Policy: querycache.CacheMarked(querycache.TTL(time.Hour)).TableTTL("u", time.Minute)})
	fx.Ask(harness.ReadT).IsBypassed("one", "not marked")
	wantLifetime(fx, fx.Ask(harness.ReadT).With(), "one", time.Hour)
	wantLifetime(fx, fx.Ask(harness.ReadU).With(), "10", time.Minute)
}

func TestDecide(t *testing.T) {
	t.Parallel()
	var asked []querycache.Query
	invert := func(_ context.Context, q querycache.Query) bool {
		asked = append(asked, q)
		return !q.Cached
	}
	fx := harness.NewDatabase(t).Fixture(t, querycache.Config{Policy: querycache.CacheAll().Except("u").Decide(invert)})

	fx.Ask(readTAndU).MissesThenHits("one10")
	if q := asked[0]; q.SQL != readTAndU || !slices.Equal(q.Tables, []string{"public.t", "public.u"}) || q.Cached {
		t.Errorf("Decide was given %+v", q)
	}
	fx.Ask(harness.ReadT).IsBypassed("one", "Decide")
	fx.Ask(harness.ReadT).With().IsBypassed("one", "Decide")
	harness.MustExec(t, fx, harness.SetT("new"))
	fx.Ask(readTAndU).MissesThenHits("new10")

	asked = nil
	fx.Ask(harness.ReadU).Under(querycache.NotCacheable(t.Context())).PassesThrough("10")
	fx.Ask(harness.ReadU + ` FOR UPDATE`).PassesThrough("10")
	fx.Ask(harness.ReadU + ` AND random() < 2`).PassesThrough("10")
	if asked != nil {
		t.Errorf("Decide was asked about what must not be cached: %+v", asked)
	}
}

func TestDecideSeesEachCallersContext(t *testing.T) {
	t.Parallel()
	type editorKey struct{}
	policy := querycache.CacheAll().Decide(func(ctx context.Context, _ querycache.Query) bool { return ctx.Value(editorKey{}) == nil })
	fx := harness.NewDatabase(t).Fixture(t, querycache.Config{Policy: policy})
	fx.Ask(harness.ReadT).MissesThenHits("one")
	fx.WriteOutside(harness.SetT("unseen"))
	fx.Ask(harness.ReadT).Under(context.WithValue(t.Context(), editorKey{}, true)).PassesThrough("unseen")
	fx.Ask(harness.ReadT).Hits("one")
}

func TestDirectivesMarkQueries(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	marked, all := d.Fixture(t, querycache.Config{}), d.Fixture(t, harness.CacheAll())
	for _, query := range []string{
		`/* querycache: on */ ` + harness.ReadT,
		`/*querycache:*/` + harness.ReadT,
		"-- name: ReadT :one\n-- querycache: ttl=1m\n" + harness.ReadT,
		harness.ReadT + ` -- querycache: tags=a`,
	} {
		marked.Ask(query).MissesThenHits("one")
		marked.Ask(query).Under(querycache.NotCacheable(t.Context())).PassesThrough("one")
	}
	marked.Ask(harness.ReadT).PassesThrough("one")
	marked.Ask(harness.ReadT + ` /* not querycache: on */`).PassesThrough("one")
	marked.Ask(harness.ReadT + ` AND v <> '/* querycache: on */'`).PassesThrough("one")
	marked.Ask(harness.ReadT+` AND v <> $1`, `/* querycache: on */`).PassesThrough("one")
	marked.Ask(harness.ReadT + ` FOR UPDATE /* querycache: on */`).PassesThrough("one")

	all.Ask(harness.ReadT).MissesThenHits("one")
	off := all.Ask(harness.ReadT + ` /* querycache: off */`)
	off.IsBypassed("one", "directive")
	off.With().MissesThenHits("one")
	all.Ask(harness.ReadT + ` /* querycache: off */ /* querycache: on */`).PassesThrough("one")
}

func TestDirectivesGiveOptions(t *testing.T) {
	t.Parallel()
	fx := harness.NewDatabase(t).Fixture(t, querycache.Config{})
	read := fx.Ask(`/* querycache: ttl=30s tags=a,b failsafe=1h */ ` + harness.ReadT)
	wantLifetime(fx, read, "one", 30*time.Second)
	for _, tag := range []string{"a", "b"} {
		harness.Must(t, fx.Cache.InvalidateTags(t.Context(), tag))
		read.MissesThenHits("one")
	}
	fx.Clock.Advance(time.Minute)
	fx.Proxy.Cut()
	read.Answers(querycache.EventStale, "one")
}

func TestWrongDirectiveIsNamedAndCachesNothing(t *testing.T) {
	t.Parallel()
	fx := harness.NewFixture(t)
	for words, mention := range map[string]string{
		"ttl=soon":           "ttl=soon",
		"tll=1m":             "tll=1m",
		"tags=":              "tags=",
		"failsafe=-1h":       "FailSafe",
		"ttl=1h failsafe=1m": "FailSafe",
		"ttl=0s":             "lifetime",
	} {
		fx.Ask(harness.ReadT+" -- querycache: "+words).IsBypassed("one", mention)
	}
}
