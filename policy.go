package querycache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/tiers"
)

// A Policy says which unmarked queries are cached, and gives the default options of all queries.
// The zero Policy caches only marked ones. Its methods return a changed copy. Tables are named as
// for [Cache.InvalidateTables], so a view or a parent stands for what is under it too.
//
// The context beats a comment directive, and a directive beats the policy. Nothing makes the cache
// keep a result that it cannot keep safely.
type Policy struct {
	all                 bool
	options             option.List
	anyOf, only, except tableList
	tableTTLs           []tableTTL
	skips               []*regexp.Regexp
	decide              func(context.Context, Query) bool
	err                 error
}

// A tableList is the tables given to one of the methods that narrow a policy.
type tableList struct {
	// given reports that the method has been called, perhaps with no tables.
	given bool
	names []analysis.Name
}

type tableTTL struct {
	table analysis.Name
	ttl   time.Duration
}

// CacheAll returns a policy that caches every query that can be cached safely. It leaves out
// those made only of constants, such as SELECT 1, which are sent to see whether the server is there.
func CacheAll(opts ...Option) Policy {
	return Policy{all: true, options: addOptions(new(option.List), opts)}
}

// CacheMarked returns a policy that caches only marked queries, with these defaults.
func CacheMarked(opts ...Option) Policy { return Policy{options: addOptions(new(option.List), opts)} }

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
	p.requireAll("Skip")
	if pattern == nil {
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

func (p *Policy) requireAll(method string) {
	if !p.all {
		p.fail(fmt.Errorf("%s narrows the unmarked queries, and none are cached: start from CacheAll", method))
	}
}

// narrow returns a copy of list with more tables.
func (p *Policy) narrow(method string, list tableList, tables []string) tableList {
	p.requireAll(method)
	names, err := parseNames(tables)
	if err != nil {
		p.fail(fmt.Errorf("in %s, %w", method, err))
	}
	return tableList{given: true, names: slices.Concat(list.names, names)}
}

// defaults returns the options that every query starts from.
func (p *Policy) defaults() option.Values {
	v := option.Defaults()
	p.options.Apply(&v)
	return v
}

// check says all that is wrong with the policy, given whether the cache has entries in a shared tier.
func (p *Policy) check(sharesEntries bool) error {
	defaults := p.defaults()
	errs := []error{p.err, p.options.Check(&defaults, sharesEntries)}
	if defaults.TTL <= 0 {
		errs = append(errs, errors.New("TTL must be positive"))
	}
	for _, name := range p.except.names {
		if slices.Contains(p.anyOf.names, name) || slices.Contains(p.only.names, name) {
			errs = append(errs, fmt.Errorf("%s is both in Except and in AnyOf or Only: take it out of one", name))
		}
	}
	return errors.Join(errs...)
}

// skipsText is the part of the policy that depends only on a query's text.
func (p *Policy) skipsText(sql string) bool {
	return slices.ContainsFunc(p.skips, func(pattern *regexp.Regexp) bool { return pattern.MatchString(sql) })
}

// ruleOnTables is the part of the policy that depends only on a query's tables.
func (p *Policy) ruleOnTables(query *catalog.Effects, snapshot *catalog.Snapshot) plan.Ruling {
	var ruling plan.Ruling
	switch {
	case query.Constant:
		ruling.Refusal = "it is made only of constants, as a check on the server's health is"
	case p.anyOf.given && !readsAny(query, snapshot, p.anyOf.names...):
		ruling.Refusal = "it reads none of the tables of Policy.AnyOf"
	case readsAny(query, snapshot, p.except.names...):
		ruling.Refusal = "it reads a table of Policy.Except"
	case p.only.given && !readsOnly(query, snapshot, p.only.names):
		ruling.Refusal = "its tables are not those of Policy.Only"
	}
	for _, t := range p.tableTTLs {
		shortest := ruling.TTL == 0 || t.ttl < ruling.TTL
		if shortest && readsAny(query, snapshot, t.table) {
			ruling.TTL = t.ttl
		}
	}
	return ruling
}

// readsAny reports whether a query reads one of the named relations, or something under it.
func readsAny(query *catalog.Effects, snapshot *catalog.Snapshot, names ...analysis.Name) bool {
	isRead := func(name analysis.Name) bool { return slices.Contains(query.Relations, name) }
	return slices.ContainsFunc(relationsUnder(snapshot, names), isRead)
}

// readsOnly reports whether a query reads some tables, and all of them are under the named relations.
func readsOnly(query *catalog.Effects, snapshot *catalog.Snapshot, names []analysis.Name) bool {
	allowed := relationsUnder(snapshot, names)
	isOther := func(t catalog.Table) bool { return !slices.Contains(allowed, t.Name) }
	return len(query.Reads) > 0 && !slices.ContainsFunc(query.Reads, isOther)
}

// relationsUnder returns the qualified names of some relations and of all that is under them.
func relationsUnder(snapshot *catalog.Snapshot, names []analysis.Name) (relations []analysis.Name) {
	for _, name := range names {
		under := snapshot.Under(name)
		if under != nil {
			relations = append(relations, under.Relations...)
		}
	}
	return relations
}

// A decider applies a policy to each query that could be cached safely.
type decider struct {
	policy        *Policy
	defaults      option.Values
	sharesEntries bool

	tiers  *tiers.Tiers
	clock  tiers.Clock
	events *event.Reporter
}

// decide says why the user does not want a query cached, or returns "".
func (d *decider) decide(ctx context.Context, from *caller, query *plan.Bound) (refusal string) {
	directive := query.Statement.Directive
	// Policy.Decide has no say in these three.
	switch {
	case from.marking == option.NotCacheable:
		return "it is marked NotCacheable"
	case !d.tiers.Enabled():
		return "the cache is switched off"
	case directive.Options.Err != nil:
		return "its directive is wrong: " + directive.Options.Err.Error()
	}
	refusal = d.refusal(from, query)
	if d.policy.decide != nil {
		refusal = d.askCallback(ctx, Query{SQL: query.Statement.SQL, Tables: query.Plan.Tables, Cached: refusal == ""})
	}
	return refusal
}

// options merges those of a query that is to be cached. Most queries have the policy's, which are
// shared. Any others are merged into buffer. It may still find a reason not to cache the query.
func (d *decider) options(from *caller, query *plan.Bound, buffer *option.Values) (_ *option.Values, refusal string, err error) {
	options, directive := &d.defaults, &query.Statement.Directive.Options
	tableTTL := query.Plan.Ruling.TTL
	if tableTTL > 0 || directive.SetsValues() || from.options.SetsValues() {
		options = buffer
		*options = d.defaults
		options.TTL = cmp.Or(tableTTL, options.TTL)
		directive.Apply(options)
		from.options.Apply(options)
	}
	if err := from.options.Check(options, d.sharesEntries); err != nil {
		return nil, "", fmt.Errorf("querycache: the options given to Cacheable: %w", err)
	}
	untilIsPast := !options.Until.IsZero() && !d.clock.Wall().Before(options.Until)
	if options.TTL <= 0 || untilIsPast {
		return nil, "its lifetime is over before it starts", nil
	}
	return options, "", nil
}

// refusal lets the context beat a directive, and a directive beat the policy.
func (d *decider) refusal(from *caller, query *plan.Bound) string {
	directive := query.Statement.Directive
	switch {
	case from.marking == option.Cacheable, directive.Marking == option.Cacheable:
		return ""
	case directive.Marking == option.NotCacheable:
		return "a directive turns caching off"
	case !d.policy.all:
		return "it is not marked Cacheable"
	case query.Statement.Skipped:
		return "it matches Policy.Skip"
	}
	return query.Plan.Ruling.Refusal
}

func (d *decider) askCallback(ctx context.Context, query Query) (refusal string) {
	cached := false // After a panic it stays so.
	d.events.Guard(ctx, "Policy.Decide", func() { cached = d.policy.decide(ctx, query) })
	if !cached {
		return "Policy.Decide declined it"
	}
	return ""
}
