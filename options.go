package querycache

import (
	"errors"
	"fmt"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/version"
)

// An Option says how a query is cached. Options given to a [Policy] are defaults, and those given
// to [Cacheable] override them. The zero Option does nothing.
type Option struct {
	set func(*options)
	// slots and tables add to those of other options.
	slots  []version.Slot
	tables []analysis.Name
	err    error
}

type options struct {
	ttl time.Duration
}

func defaultOptions() options { return options{ttl: 5 * time.Minute} }

// An optionList is a run of options, with what can be worked out before a query.
type optionList struct {
	setters []func(*options)
	slots   []version.Slot
	tables  []analysis.Name
	err     error
}

// with returns the list followed by more options.
func (l optionList) with(opts []Option) optionList {
	for _, o := range opts {
		if o.set != nil {
			l.setters = append(l.setters[:len(l.setters):len(l.setters)], o.set)
		}
		l.slots = append(l.slots[:len(l.slots):len(l.slots)], o.slots...)
		l.tables = append(l.tables[:len(l.tables):len(l.tables)], o.tables...)
		l.err = errors.Join(l.err, o.err)
	}
	return l
}

func (l *optionList) apply(o *options) {
	for _, set := range l.setters {
		set(o)
	}
}

// TTL sets how long an entry lives if nothing invalidates it. The default is 5 minutes.
// A query whose TTL is zero or less is not cached.
func TTL(d time.Duration) Option { return Option{set: func(o *options) { o.ttl = d }} }

// Tags labels a query's entry, for [Cache.InvalidateTags].
func Tags(tags ...string) Option { return Option{slots: tagSlots(tags)} }

// DependsOn makes a query depend on more tables or views than it is seen to read.
// They are named as for [Cache.InvalidateTables].
func DependsOn(tables ...string) Option {
	names, err := parseNames(tables)
	if err != nil {
		return Option{err: fmt.Errorf("DependsOn: %w", err)}
	}
	return Option{tables: names}
}
