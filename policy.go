package querycache

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
)

// A Policy says which unmarked queries are cached, and gives the default options of all queries.
// The zero Policy caches only marked ones. Its methods return a changed copy. Tables are named as
// for [Cache.InvalidateTables], so a view or a parent stands for what is under it too.
//
// The context beats a comment directive, and a directive beats the policy. Nothing makes the cache
// keep a result that it cannot keep safely.
type Policy struct {
	all                 bool
	options             optionList
	anyOf, only, except []analysis.Name
	tableTTLs           []tableTTL
	skips               []*regexp.Regexp
	decide              func(context.Context, Query) bool
	err                 error
}

type tableTTL struct {
	table analysis.Name
	ttl   time.Duration
}

// CacheAll returns a policy that caches every query that can be cached safely. It leaves out
// those made only of constants, such as SELECT 1, which are sent to see whether the server is there.
func CacheAll(opts ...Option) Policy { return Policy{all: true, options: optionList{}.with(opts)} }

// CacheMarked returns a policy that caches only marked queries, with these defaults.
func CacheMarked(opts ...Option) Policy { return Policy{options: optionList{}.with(opts)} }

// AnyOf narrows [CacheAll] to queries that read at least one of the tables.
func (p Policy) AnyOf(tables ...string) Policy {
	p.anyOf = p.narrow("AnyOf", p.anyOf, tables)
	return p
}

// Only narrows [CacheAll] to queries that read some of the tables and no others.
func (p Policy) Only(tables ...string) Policy {
	p.only = p.narrow("Only", p.only, tables)
	return p
}

// Except narrows [CacheAll] to queries that read none of the tables.
func (p Policy) Except(tables ...string) Policy {
	p.except = p.narrow("Except", p.except, tables)
	return p
}

// Skip narrows [CacheAll] to queries whose text, comments included, does not match.
func (p Policy) Skip(pattern *regexp.Regexp) Policy {
	if p.narrow("Skip", nil, nil); pattern == nil {
		p.fail(errors.New("the pattern of Skip is nil: leave Skip out"))
	}
	p.skips = append(slices.Clip(p.skips), pattern)
	return p
}

// TableTTL sets the [TTL] of queries that read the table. Of several, the shortest applies.
func (p Policy) TableTTL(table string, ttl time.Duration) Policy {
	name, err := analysis.ParseName(table)
	if err == nil && ttl <= 0 {
		err = errors.New("the TTL must be positive: use Except to leave a table out")
	}
	if err != nil {
		p.fail(fmt.Errorf("in TableTTL, %w", err))
	}
	p.tableTTLs = append(slices.Clip(p.tableTTLs), tableTTL{name, ttl})
	return p
}

// Decide gives a callback the last word on whether a query is cached. It is called on every query
// that could be cached safely and is not marked [NotCacheable], so it must be quick and safe for
// concurrent use. If it panics, the query is not cached.
func (p Policy) Decide(decide func(context.Context, Query) bool) Policy {
	p.decide = decide
	return p
}

// A Query is what [Policy.Decide] decides on.
type Query struct {
	SQL string
	// Tables are the qualified names of the tables that it reads. They must not be changed.
	Tables []string
	// Cached is the decision so far.
	Cached bool
}

func (p *Policy) fail(err error) { p.err = errors.Join(p.err, err) }

func (p *Policy) narrow(method string, list []analysis.Name, tables []string) []analysis.Name {
	if !p.all {
		p.fail(fmt.Errorf("%s narrows the unmarked queries, and none are cached: start from CacheAll", method))
	}
	names, err := parseNames(tables)
	if err != nil {
		p.fail(fmt.Errorf("in %s, %w", method, err))
	}
	return append(append([]analysis.Name{}, list...), names...) // not nil, even if empty
}

// defaults returns the options that every query starts from.
func (p *Policy) defaults() options {
	o := options{ttl: 5 * time.Minute, retryAfter: time.Second}
	p.options.apply(&o)
	return o
}

func (p *Policy) check(config *Config) error {
	o := p.defaults()
	errs := []error{p.err, p.options.check(&o, config)}
	if o.ttl <= 0 {
		errs = append(errs, errors.New("TTL must be positive"))
	}
	for _, name := range p.except {
		if slices.Contains(p.anyOf, name) || slices.Contains(p.only, name) {
			errs = append(errs, fmt.Errorf("%s is both in Except and in AnyOf or Only: take it out of one", name))
		}
	}
	return errors.Join(errs...)
}

// A ruling is what the policy says of a plan's tables.
type ruling struct {
	refusal string
	ttl     time.Duration // or zero
}

func (p *Policy) rule(reads *catalog.Effects, snapshot *catalog.Snapshot) (r ruling) {
	under := func(names ...analysis.Name) (relations []analysis.Name) {
		for _, name := range names {
			if e := snapshot.Under(name); e != nil {
				relations = append(relations, e.Relations...)
			}
		}
		return relations
	}
	readsAny := func(names ...analysis.Name) bool {
		return slices.ContainsFunc(under(names...), func(n analysis.Name) bool { return slices.Contains(reads.Relations, n) })
	}
	only := under(p.only...)
	switch {
	case reads.Constant:
		r.refusal = "it is made only of constants, as a check on the server's health is"
	case p.anyOf != nil && !readsAny(p.anyOf...):
		r.refusal = "it reads none of the tables of Policy.AnyOf"
	case readsAny(p.except...):
		r.refusal = "it reads a table of Policy.Except"
	case p.only != nil && (len(reads.Reads) == 0 || slices.ContainsFunc(reads.Reads, func(t catalog.Table) bool { return !slices.Contains(only, t.Name) })):
		r.refusal = "its tables are not those of Policy.Only"
	}
	for _, t := range p.tableTTLs {
		if (r.ttl == 0 || t.ttl < r.ttl) && readsAny(t.table) {
			r.ttl = t.ttl
		}
	}
	return r
}

func (p *Policy) skipped(sql string) bool {
	return slices.ContainsFunc(p.skips, func(pattern *regexp.Regexp) bool { return pattern.MatchString(sql) })
}

// decide says why the user does not want a query cached, or else sets its options.
func (c *Cache) decide(ctx context.Context, r *request, o *options) (refusal string, err error) {
	p, m, directive := &c.config.Policy, r.marks, r.statement.directive
	switch marked := m.marking == markedCacheable; {
	case m.marking == markedNotCacheable:
		return "it is marked NotCacheable", nil
	case c.disabled.Load():
		return "the cache is switched off", nil
	case directive.options.err != nil:
		return "its directive is wrong: " + directive.options.err.Error(), nil
	case marked, directive.marking == markedCacheable:
	case directive.marking == markedNotCacheable:
		refusal = "a directive turns caching off"
	case !p.all:
		refusal = "it is not marked Cacheable"
	case r.statement.skipped:
		refusal = "it matches Policy.Skip"
	default:
		refusal = r.plan.ruling.refusal
	}
	if p.decide != nil {
		cached := false
		c.shield(ctx, "Policy.Decide", func() { cached = p.decide(ctx, Query{r.statement.sql, r.plan.tables, refusal == ""}) })
		if refusal = ""; !cached {
			refusal = "Policy.Decide declined it"
		}
	}
	if refusal != "" {
		return refusal, nil
	}

	if *o = c.defaults; r.plan.ruling.ttl > 0 {
		o.ttl = r.plan.ruling.ttl
	}
	directive.options.apply(o)
	m.options.apply(o)
	if err := m.options.check(o, &c.config); err != nil {
		return "", fmt.Errorf("querycache: the options given to Cacheable: %w", err)
	}
	if o.ttl <= 0 || !o.until.IsZero() && !c.wallTime().Before(o.until) {
		return "its lifetime is over before it starts", nil
	}
	return "", nil
}
