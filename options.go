package querycache

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"time"

	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowset"
)

// An Option says how a query is cached. Options given to a [Policy] are defaults, and those given
// to [Cacheable] override them. Unless it says otherwise, an option is off by default and when
// given zero. [New], or the query, refuses options that contradict each other, by name.
type Option struct{ option option.Option }

// Forever, as a [TTL], keeps an entry until it is invalidated or evicted.
// The shared tier keeps its copy for a day at most.
const Forever time.Duration = option.Forever

// TTL sets how long an entry lives if nothing invalidates it. The default is 5 minutes.
// A query whose TTL is zero or less is not cached.
func TTL(d time.Duration) Option { return Option{option.TTL(d)} }

// Until makes an entry live until t, in place of a [TTL].
func Until(t time.Time) Option {
	return setting(func(v *option.Values) {
		v.TTL = Forever
		v.Until = t
		v.UntilGiven = true
	})
}

// Sliding makes an entry expire once it has gone unused for idle. Its [TTL] is the cap.
func Sliding(idle time.Duration) Option {
	return duration("Sliding", idle, func(v *option.Values) { v.Sliding = idle })
}

// Jitter shortens each lifetime by a random part, at most this fraction of it, so that entries
// stored together do not expire together.
func Jitter(fraction float64) Option {
	return fractionBelowOne("Jitter", fraction, func(v *option.Values) { v.Jitter = fraction })
}

// TierTTL shortens the time that one tier keeps an entry.
func TierTTL(tier Tier, d time.Duration) Option {
	switch tier {
	case MemoryTier:
		return duration("TierTTL", d, func(v *option.Values) { v.MemoryTTL = d })
	case SharedTier:
		return duration("TierTTL", d, func(v *option.Values) { v.SharedTTL = d })
	}
	return wrong(errors.New("TierTTL takes MemoryTier or SharedTier: use TTL for both"))
}

// TTLFunc chooses each entry's lifetime from its result. It is given the lifetime that would
// apply. A result for which it returns zero or less, or panics, is not stored.
func TTLFunc(choose func(result Result, ttl time.Duration) time.Duration) Option {
	if choose == nil {
		return setting(func(v *option.Values) { v.TTLFunc = nil })
	}
	onRows := func(rows result.Rows, ttl time.Duration) time.Duration {
		set, _ := rows.(*rowset.Set)
		return choose(Result{set}, ttl)
	}
	return setting(func(v *option.Values) { v.TTLFunc = onRows })
}

// A Result is a whole result of a query, for [TTLFunc].
type Result struct{ set *rowset.Set }

// Rows returns the number of rows.
func (r Result) Rows() int { return r.set.Len() }

// Columns returns the names of the columns.
func (r Result) Columns() []string { return r.set.Names(nil) }

// Value returns a value as the driver gave it. Rows and columns count from zero.
func (r Result) Value(row, column int) driver.Value { return r.set.Value(row, column) }

// Tags labels a query's entry, for [Cache.InvalidateTags].
func Tags(tags ...string) Option { return Option{option.Tags(tags)} }

// DependsOn makes a query depend on more tables or views than it is seen to read.
// They are named as for [Cache.InvalidateTables].
func DependsOn(tables ...string) Option {
	names, err := parseNames(tables)
	if err != nil {
		return wrong(fmt.Errorf("DependsOn: %w", err))
	}
	var o option.Option
	for _, name := range names {
		o.Tables = append(o.Tables, option.Table{Schema: name.Schema, Name: name.Name})
	}
	return Option{o}
}

// InTransactions caches queries inside READ COMMITTED transactions too, if they read no table that
// the transaction has written. It needs pgx.
func InTransactions(on bool) Option {
	return setting(func(v *option.Values) { v.InTransactions = on })
}

// FailSafe serves an expired entry while the database is unreachable or timing out, until maxAge
// after it was loaded. It never serves an invalidated entry, and hides no other error.
func FailSafe(maxAge time.Duration) Option { return Option{option.FailSafe(maxAge)} }

// RetryAfter sets how long after a failure [FailSafe] serves an entry without trying the database
// again. The default is 1 second.
func RetryAfter(d time.Duration) Option {
	return duration("RetryAfter", d, func(v *option.Values) { v.RetryAfter = d })
}

// SoftTimeout serves what [FailSafe] has once a load has taken d. The load goes on in the background.
func SoftTimeout(d time.Duration) Option {
	return duration("SoftTimeout", d, func(v *option.Values) { v.SoftTimeout = d })
}

// HardTimeout ends the wait for a load after d, with what [FailSafe] has or else with an error that
// matches [context.DeadlineExceeded]. The load goes on in the background.
func HardTimeout(d time.Duration) Option {
	return duration("HardTimeout", d, func(v *option.Values) { v.HardTimeout = d })
}

// WaitTimeout bounds the wait for another caller's load of the same query. After d the caller asks
// the database itself.
func WaitTimeout(d time.Duration) Option {
	return duration("WaitTimeout", d, func(v *option.Values) { v.WaitTimeout = d })
}

// SharedFlight makes instances that miss together send one query between them. The others wait for
// its result in the shared tier, for [WaitTimeout] or else 5 seconds.
func SharedFlight(on bool) Option {
	return setting(func(v *option.Values) { v.SharedFlight = on })
}

// RefreshAhead reloads an entry in the background when it is hit after this fraction of its lifetime.
func RefreshAhead(fraction float64) Option {
	return fractionBelowOne("RefreshAhead", fraction, func(v *option.Values) { v.RefreshAhead = fraction })
}

// RefreshEvery reloads an entry in the background at an interval, for as long as it has been
// asked for since the last time.
func RefreshEvery(d time.Duration) Option {
	return duration("RefreshEvery", d, func(v *option.Values) { v.RefreshEvery = d })
}

// StoreInBackground returns a result without waiting for the shared tier to store it.
func StoreInBackground(on bool) Option {
	return setting(func(v *option.Values) { v.StoreInBackground = on })
}

// Verify runs this fraction of hits again on the database, in the background. If the rows differ
// other than in order, and no write explains it, it invalidates their tables and reports [EventMismatch].
func Verify(fraction float64) Option {
	if fraction >= 0 && fraction <= 1 {
		return setting(func(v *option.Values) { v.Verify = fraction })
	}
	return notAFraction("Verify", fraction)
}

func setting(set func(*option.Values)) Option { return Option{option.Option{Set: set}} }

func wrong(err error) Option { return Option{option.Option{Err: err}} }

func duration(name string, d time.Duration, set func(*option.Values)) Option {
	return Option{option.Duration(name, d, set)}
}

// fractionBelowOne is for a fraction that must leave something over. The test is put so that NaN fails it.
func fractionBelowOne(name string, fraction float64, set func(*option.Values)) Option {
	if fraction >= 0 && fraction < 1 {
		return setting(set)
	}
	return notAFraction(name, fraction)
}

func notAFraction(name string, fraction float64) Option {
	return wrong(fmt.Errorf("%s is %v: give a fraction between 0 and 1", name, fraction))
}

// addOptions returns list followed by opts.
func addOptions(list *option.List, opts []Option) option.List {
	more := make([]option.Option, 0, 4) // A constant capacity keeps a few of them off the heap.
	for _, o := range opts {
		more = append(more, o.option)
	}
	return list.With(more)
}
