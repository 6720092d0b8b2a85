package querycache

import "errors"

// A Policy says which unmarked queries are cached, and gives the default options of all
// queries. The zero Policy caches only those marked with [Cacheable].
type Policy struct {
	all     bool
	options optionList
}

// CacheAll returns a policy that caches every query that can be cached safely.
func CacheAll(opts ...Option) Policy { return Policy{all: true, options: optionList{}.with(opts)} }

func (p *Policy) check() error {
	o := defaultOptions()
	if p.options.apply(&o); o.ttl <= 0 {
		return errors.New("TTL must be positive")
	}
	return p.options.err
}

// decide says why the user does not want a query cached, or else sets its options.
func (p *Policy) decide(m *marks, o *options) (refusal string) {
	switch {
	case m.marking == markedNotCacheable:
		return "it is marked NotCacheable"
	case m.marking == unmarked && !p.all:
		return "it is not marked Cacheable"
	}
	*o = defaultOptions()
	p.options.apply(o)
	if m.options.apply(o); o.ttl <= 0 {
		return "its lifetime is over before it starts"
	}
	return ""
}
