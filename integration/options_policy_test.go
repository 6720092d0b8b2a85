package integration

import (
	"context"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache"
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
	d := newDatabase(t, policyTables)
	queries := map[string]struct{ sql, want string }{
		"t":        {readT, "one"},
		"u":        {readU, "10"},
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
			r := d.rig(t, querycache.Config{Policy: tc.policy})
			for name, query := range queries {
				read := r.ask(query.sql)
				read.misses(query.want)
				if hit := read.is(query.want); hit != slices.Contains(tc.cached, name) {
					t.Errorf("%s: hit is %t", name, hit)
				}
				read.with().settles(query.want)
			}
		})
	}
}

func TestPolicyMethodsLeaveTheirReceiverAlone(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, policyTables)
	base := querycache.CacheAll().Except("part").Except("whole").Except("s.t")
	withoutT, withoutU := base.Except("public.t"), base.Except("u")

	d.rig(t, querycache.Config{Policy: base}).ask(readTAndU).fills("one10")
	r := d.rig(t, querycache.Config{Policy: withoutT})
	r.ask(readT).isBypassed("one", "Except")
	r.ask(readU).fills("10")
	d.rig(t, querycache.Config{Policy: withoutU}).ask(readT).fills("one")
}

func TestPolicyFollowsTheSchema(t *testing.T) {
	t.Parallel()
	r := newDatabase(t, `CREATE VIEW shown AS SELECT v FROM t WHERE id = 1`).rig(t, querycache.Config{Policy: querycache.CacheAll().Except("secrets")})
	read := r.ask(`SELECT v FROM shown`)
	read.fills("one")
	mustExec(t, r, `CREATE TABLE secrets AS SELECT 'secret' AS v; CREATE OR REPLACE VIEW shown AS SELECT v FROM secrets`)
	read.isBypassed("secret", "Except")
}

func TestSkip(t *testing.T) {
	t.Parallel()
	policy := querycache.CacheAll().Skip(regexp.MustCompile(`-- live`)).Skip(regexp.MustCompile(`id = 2`))
	r := newDatabase(t).rig(t, querycache.Config{Policy: policy})
	// The skipped texts differ from this one only in a comment and in a literal.
	r.ask(readT).fills("one")
	r.ask(readT+` -- live`).isBypassed("one", "Skip")
	r.ask(`SELECT v FROM t WHERE id = 2`).isBypassed("two", "Skip")
	r.ask(readT + ` -- live`).with().fills("one")
}

func TestTableTTL(t *testing.T) {
	t.Parallel()
	d := newDatabase(t, policyTables)
	policy := querycache.CacheAll(querycache.TTL(10*time.Minute)).TableTTL("u", time.Hour).TableTTL("public.t", time.Minute)
	for name, tc := range map[string]struct {
		query, want string
		mark        []querycache.Option
		ttl         time.Duration
	}{
		"shorter than the default": {readT, "one", nil, time.Minute},
		"longer than the default":  {readU, "10", nil, time.Hour},
		"the shortest of several":  {readTAndU, "one10", nil, time.Minute},
		"under a view":             {`SELECT v FROM over_t WHERE id = 1`, "one", nil, time.Minute},
		"another table":            {`SELECT v FROM s.t`, "other", nil, 10 * time.Minute},
		"a directive beats it":     {readT + ` -- querycache: ttl=2h`, "one", nil, 2 * time.Hour},
		"the context beats both":   {readT + ` -- querycache: ttl=2h`, "one", []querycache.Option{querycache.TTL(3 * time.Hour)}, 3 * time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			r := d.rig(t, querycache.Config{Policy: policy})
			r.wantLifetime(r.ask(tc.query).with(tc.mark...), tc.want, tc.ttl)
		})
	}
}

func TestCacheMarkedGivesDefaults(t *testing.T) {
	t.Parallel()
	r := newDatabase(t).rig(t, querycache.Config{Policy: querycache.CacheMarked(querycache.TTL(time.Hour)).TableTTL("u", time.Minute)})
	r.ask(readT).isBypassed("one", "not marked")
	r.wantLifetime(r.ask(readT).with(), "one", time.Hour)
	r.wantLifetime(r.ask(readU).with(), "10", time.Minute)
}

func TestDecide(t *testing.T) {
	t.Parallel()
	var asked []querycache.Query
	invert := func(_ context.Context, q querycache.Query) bool {
		asked = append(asked, q)
		return !q.Cached
	}
	r := newDatabase(t).rig(t, querycache.Config{Policy: querycache.CacheAll().Except("u").Decide(invert)})

	r.ask(readTAndU).fills("one10")
	if q := asked[0]; q.SQL != readTAndU || !slices.Equal(q.Tables, []string{"public.t", "public.u"}) || q.Cached {
		t.Errorf("Decide was given %+v", q)
	}
	r.ask(readT).isBypassed("one", "Decide")
	r.ask(readT).with().isBypassed("one", "Decide")
	mustExec(t, r, setT("new"))
	r.ask(readTAndU).fills("new10")

	asked = nil
	r.ask(readU).under(querycache.NotCacheable(t.Context())).passesThrough("10")
	r.ask(readU + ` FOR UPDATE`).passesThrough("10")
	r.ask(readU + ` AND random() < 2`).passesThrough("10")
	if asked != nil {
		t.Errorf("Decide was asked about what must not be cached: %+v", asked)
	}
}

func TestDecideSeesEachCallersContext(t *testing.T) {
	t.Parallel()
	type editorKey struct{}
	policy := querycache.CacheAll().Decide(func(ctx context.Context, _ querycache.Query) bool { return ctx.Value(editorKey{}) == nil })
	r := newDatabase(t).rig(t, querycache.Config{Policy: policy})
	r.ask(readT).fills("one")
	r.writeUnseen(setT("unseen"))
	r.ask(readT).under(context.WithValue(t.Context(), editorKey{}, true)).passesThrough("unseen")
	r.ask(readT).hits("one")
}

func TestDirectivesMarkQueries(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	marked, all := d.rig(t, querycache.Config{}), d.rig(t, cachingAll())
	for _, query := range []string{
		`/* querycache: on */ ` + readT,
		`/*querycache:*/` + readT,
		"-- name: ReadT :one\n-- querycache: ttl=1m\n" + readT,
		readT + ` -- querycache: tags=a`,
	} {
		marked.ask(query).fills("one")
		marked.ask(query).under(querycache.NotCacheable(t.Context())).passesThrough("one")
	}
	marked.ask(readT).passesThrough("one")
	marked.ask(readT + ` /* not querycache: on */`).passesThrough("one")
	marked.ask(readT + ` AND v <> '/* querycache: on */'`).passesThrough("one")
	marked.ask(readT+` AND v <> $1`, `/* querycache: on */`).passesThrough("one")
	marked.ask(readT + ` FOR UPDATE /* querycache: on */`).passesThrough("one")

	all.ask(readT).fills("one")
	off := all.ask(readT + ` /* querycache: off */`)
	off.isBypassed("one", "directive")
	off.with().fills("one")
	all.ask(readT + ` /* querycache: off */ /* querycache: on */`).passesThrough("one")
}

func TestDirectivesGiveOptions(t *testing.T) {
	t.Parallel()
	r := newDatabase(t).rig(t, querycache.Config{})
	read := r.ask(`/* querycache: ttl=30s tags=a,b failsafe=1h */ ` + readT)
	r.wantLifetime(read, "one", 30*time.Second)
	for _, tag := range []string{"a", "b"} {
		must(t, r.cache.InvalidateTags(t.Context(), tag))
		read.fills("one")
	}
	r.clock.advance(time.Minute)
	r.network.Cut()
	read.answers(querycache.EventStale, "one")
}

func TestWrongDirectiveIsNamedAndCachesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for words, mention := range map[string]string{
		"ttl=soon":           "ttl=soon",
		"tll=1m":             "tll=1m",
		"tags=":              "tags=",
		"failsafe=-1h":       "FailSafe",
		"ttl=1h failsafe=1m": "FailSafe",
		"ttl=0s":             "lifetime",
	} {
		r.ask(readT+" -- querycache: "+words).isBypassed("one", mention)
	}
}
