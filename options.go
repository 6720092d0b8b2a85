package querycache

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

// An Option says how a query is cached. Options given to a [Policy] are defaults, and those given
// to [Cacheable] override them. Unless it says otherwise, an option is off by default and when
// given zero. [New], or the query, refuses options that contradict each other, by name.
type Option struct {
	set func(*options)
	// slots and tables add to those of other options.
	slots  []version.Slot
	tables []analysis.Name
	err    error
}

// Forever, as a [TTL], keeps an entry until it is invalidated or evicted.
// The shared tier keeps its copy for a day at most.
const Forever time.Duration = math.MaxInt64

// TTL sets how long an entry lives if nothing invalidates it. The default is 5 minutes.
// A query whose TTL is zero or less is not cached.
func TTL(d time.Duration) Option {
	return Option{set: func(o *options) { o.ttl, o.until, o.ttlGiven = d, time.Time{}, true }}
}

// Until makes an entry live until t, in place of a [TTL].
func Until(t time.Time) Option {
	return Option{set: func(o *options) { o.ttl, o.until, o.untilGiven = Forever, t, true }}
}

// Sliding makes an entry expire once it has gone unused for idle. Its [TTL] is the cap.
func Sliding(idle time.Duration) Option {
	return duration("Sliding", idle, func(o *options) { o.sliding = idle })
}

// Jitter shortens each lifetime by a random part, at most this fraction of it, so that entries
// stored together do not expire together.
func Jitter(fraction float64) Option {
	return portion("Jitter", fraction, fraction < 1, func(o *options) { o.jitter = fraction })
}

// TierTTL shortens the time that one tier keeps an entry.
func TierTTL(tier Tier, d time.Duration) Option {
	switch tier {
	case MemoryTier:
		return duration("TierTTL", d, func(o *options) { o.memoryTTL = d })
	case SharedTier:
		return duration("TierTTL", d, func(o *options) { o.sharedTTL = d })
	}
	return Option{err: errors.New("TierTTL takes MemoryTier or SharedTier: use TTL for both")}
}

// TTLFunc chooses each entry's lifetime from its result. It is given the lifetime that would
// apply. A result for which it returns zero or less, or panics, is not stored.
func TTLFunc(choose func(result Result, ttl time.Duration) time.Duration) Option {
	return Option{set: func(o *options) { o.ttlFunc = choose }}
}

// A Result is a whole result of a query, for [TTLFunc].
type Result struct{ set *result.Set }

// Rows returns the number of rows.
func (r Result) Rows() int { return r.set.Len() }

// Columns returns the names of the columns.
func (r Result) Columns() []string { return r.set.Names(nil) }

// Value returns a value as the driver gave it. Rows and columns count from zero.
func (r Result) Value(row, column int) driver.Value { return r.set.Value(row, column) }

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

// InTransactions caches queries inside READ COMMITTED transactions too, if they read no table that
// the transaction has written. It needs pgx.
func InTransactions(on bool) Option { return Option{set: func(o *options) { o.inTransactions = on }} }

// FailSafe serves an expired entry while the database is unreachable or timing out, until maxAge
// after it was loaded. It never serves an invalidated entry, and hides no other error.
func FailSafe(maxAge time.Duration) Option {
	return duration("FailSafe", maxAge, func(o *options) { o.failSafe = maxAge })
}

// RetryAfter sets how long after a failure [FailSafe] serves an entry without trying the database
// again. The default is 1 second.
func RetryAfter(d time.Duration) Option {
	return duration("RetryAfter", d, func(o *options) { o.retryAfter = d })
}

// SoftTimeout serves what [FailSafe] has once a load has taken d. The load goes on in the background.
func SoftTimeout(d time.Duration) Option {
	return duration("SoftTimeout", d, func(o *options) { o.soft = d })
}

// HardTimeout ends the wait for a load after d, with what [FailSafe] has or else with an error that
// matches [context.DeadlineExceeded]. The load goes on in the background.
func HardTimeout(d time.Duration) Option {
	return duration("HardTimeout", d, func(o *options) { o.hard = d })
}

// WaitTimeout bounds the wait for another caller's load of the same query. After d the caller asks
// the database itself.
func WaitTimeout(d time.Duration) Option {
	return duration("WaitTimeout", d, func(o *options) { o.wait = d })
}

// SharedFlight makes instances that miss together send one query between them. The others wait for
// its result in the shared tier, for [WaitTimeout] or else 5 seconds.
func SharedFlight(on bool) Option { return Option{set: func(o *options) { o.sharedFlight = on }} }

// RefreshAhead reloads an entry in the background when it is hit after this fraction of its lifetime.
func RefreshAhead(fraction float64) Option {
	return portion("RefreshAhead", fraction, fraction < 1, func(o *options) { o.ahead = fraction })
}

// RefreshEvery reloads an entry in the background at an interval, for as long as it has been
// asked for since the last time.
func RefreshEvery(d time.Duration) Option {
	return duration("RefreshEvery", d, func(o *options) { o.every = d })
}

// StoreInBackground returns a result without waiting for the shared tier to store it.
func StoreInBackground(on bool) Option { return Option{set: func(o *options) { o.storeLater = on }} }

// Verify runs this fraction of hits again on the database, in the background. If the rows differ
// other than in order, and no write explains it, it invalidates their tables and reports [EventMismatch].
func Verify(fraction float64) Option {
	return portion("Verify", fraction, fraction <= 1, func(o *options) { o.verify = fraction })
}

func duration(name string, d time.Duration, set func(*options)) Option {
	if d < 0 {
		return Option{err: fmt.Errorf("%s is negative: give zero to turn it off", name)}
	}
	return Option{set: set}
}

func portion(name string, fraction float64, small bool, set func(*options)) Option {
	if fraction >= 0 && small {
		return Option{set: set}
	}
	return Option{err: fmt.Errorf("%s is %v: give a fraction between 0 and 1", name, fraction)}
}

type options struct {
	ttl, sliding, memoryTTL, sharedTTL time.Duration
	until                              time.Time
	ttlFunc                            func(Result, time.Duration) time.Duration
	failSafe, retryAfter               time.Duration
	soft, hard, wait, every            time.Duration
	jitter, ahead, verify              float64

	inTransactions, sharedFlight, storeLater bool
	ttlGiven, untilGiven                     bool
}

// An optionList is a run of options, with what can be worked out before a query.
type optionList struct {
	setters []func(*options)
	slots   []version.Slot
	tables  []analysis.Name
	asks    bool // for slots or tables
	err     error
	// These report options that need something from elsewhere.
	needsFailSafe bool
	needsShared   string
}

// with returns the list followed by more options, which are checked against each other.
func (l optionList) with(opts []Option) optionList {
	if len(opts) == 0 {
		return l
	}
	l.setters, l.slots, l.tables = slices.Clip(l.setters), slices.Clip(l.slots), slices.Clip(l.tables)
	var given options
	for _, o := range opts {
		if o.set != nil {
			l.setters = append(l.setters, o.set)
			o.set(&given)
		}
		l.slots, l.tables, l.err = append(l.slots, o.slots...), append(l.tables, o.tables...), errors.Join(l.err, o.err)
	}
	if conflict := given.conflict(); conflict != "" {
		l.err = errors.Join(l.err, errors.New(conflict))
	}
	l.asks = len(l.slots)+len(l.tables) > 0
	l.needsFailSafe = l.needsFailSafe || given.soft > 0
	switch {
	case given.sharedFlight:
		l.needsShared = "SharedFlight"
	case given.storeLater:
		l.needsShared = "StoreInBackground"
	case given.sharedTTL > 0:
		l.needsShared = "TierTTL(SharedTier)"
	}
	return l
}

// conflict names two options that were given together and cannot both hold.
func (o *options) conflict() string {
	limited := o.ttlGiven && o.ttl > 0 && o.ttlFunc == nil
	switch {
	case o.ttlGiven && o.untilGiven:
		return "TTL and Until both set the lifetime: give one"
	case limited && o.sliding > o.ttl:
		return "Sliding is longer than TTL, which caps it: raise TTL"
	case limited && max(o.memoryTTL, o.sharedTTL) > o.ttl:
		return "TierTTL is longer than TTL, which caps it: raise TTL"
	case limited && o.every >= o.ttl:
		return "RefreshEvery is no shorter than TTL, so the entry would expire first: shorten it"
	case limited && o.failSafe > 0 && o.failSafe < o.ttl && o.sliding == 0:
		return "FailSafe's age is less than TTL, so it could never serve: raise it"
	case limited && o.ttl == Forever && o.ahead > 0:
		return "RefreshAhead has no expiry to be ahead of under TTL(Forever): use RefreshEvery"
	case o.hard > 0 && o.soft >= o.hard:
		return "SoftTimeout is no shorter than HardTimeout: shorten it"
	}
	return ""
}

func (l *optionList) apply(o *options) {
	for _, set := range l.setters {
		set(o)
	}
}

// check says what is wrong with the list, given the options that it ends up among.
func (l *optionList) check(merged *options, config *Config) error {
	switch {
	case l.err != nil:
		return l.err
	case l.needsFailSafe && merged.soft > 0 && merged.failSafe == 0:
		return errors.New("SoftTimeout has nothing to serve without FailSafe: add that, or use HardTimeout")
	case l.needsShared != "" && (config.Shared == nil || config.Tiers == MemoryTier):
		return fmt.Errorf("%s needs entries in the shared tier: set Config.Shared, and leave it on in Config.Tiers", l.needsShared)
	}
	return nil
}
