// Package option merges and checks the options that say how a query is cached. They come from three
// places, each on top of the one before: the policy, a directive in a comment, and the context.
//
// The public constructors, with their documentation, are in the root package. This package holds no
// state, and knows nothing of SQL beyond the words of a directive.
package option

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

// Forever is the TTL of an entry that does not expire.
const Forever time.Duration = math.MaxInt64

// Values are the options of one query, after merging. Each field is that of the public option with
// the same name, and is off when it is zero.
type Values struct {
	TTL, Sliding, MemoryTTL, SharedTTL time.Duration
	Until                              time.Time
	TTLFunc                            func(result.Rows, time.Duration) time.Duration
	Jitter                             float64

	FailSafe, RetryAfter                  time.Duration
	SoftTimeout, HardTimeout, WaitTimeout time.Duration

	RefreshEvery         time.Duration
	RefreshAhead, Verify float64

	InTransactions, SharedFlight, StoreInBackground bool

	// TTLGiven and UntilGiven tell the options that set TTL apart, so that giving both can be refused.
	TTLGiven, UntilGiven bool
}

// Defaults returns the values before any option.
func Defaults() Values { return Values{TTL: 5 * time.Minute, RetryAfter: time.Second} }

// conflict names two options that were given together and cannot both hold, or returns nil.
func (v *Values) conflict() error {
	capped := v.TTLGiven && v.TTL > 0 && v.TTLFunc == nil
	switch {
	case v.TTLGiven && v.UntilGiven:
		return errors.New("TTL and Until both set the lifetime: give one")
	case capped && v.Sliding > v.TTL:
		return errors.New("Sliding is longer than TTL, which caps it: raise TTL") //nolint:staticcheck // The capital is that of the option's name.
	case capped && max(v.MemoryTTL, v.SharedTTL) > v.TTL:
		return errors.New("TierTTL is longer than TTL, which caps it: raise TTL")
	case capped && v.RefreshEvery >= v.TTL:
		return errors.New("RefreshEvery is no shorter than TTL, so the entry would expire first: shorten it")
	case capped && v.FailSafe > 0 && v.FailSafe < v.TTL && v.Sliding == 0:
		return errors.New("FailSafe's age is less than TTL, so it could never serve: raise it")
	case capped && v.TTL == Forever && v.RefreshAhead > 0:
		return errors.New("RefreshAhead has no expiry to be ahead of under TTL(Forever): use RefreshEvery")
	case v.HardTimeout > 0 && v.SoftTimeout >= v.HardTimeout:
		return errors.New("SoftTimeout is no shorter than HardTimeout: shorten it")
	}
	return nil
}

// An Option is one option. It sets some Values, adds dependencies, or is wrong.
type Option struct {
	Set    func(*Values)
	Tags   []version.Slot
	Tables []Table
	Err    error
}

// A Table is the name of a table or a view. Schema is empty if it stands for that name in every schema.
type Table struct{ Schema, Name string }

// TTL sets the lifetime, in place of an earlier Until.
func TTL(d time.Duration) Option {
	return Option{Set: func(v *Values) {
		v.TTL = d
		v.Until = time.Time{}
		v.TTLGiven = true
	}}
}

// FailSafe sets the age up to which an entry is served during an outage.
func FailSafe(maxAge time.Duration) Option {
	return Duration("FailSafe", maxAge, func(v *Values) { v.FailSafe = maxAge })
}

// Tags makes an entry depend on tags.
func Tags(tags []string) Option { return Option{Tags: version.Tags(tags)} }

// Duration returns an option that calls set or, if d is negative, one that is wrong.
func Duration(name string, d time.Duration, set func(*Values)) Option {
	if d < 0 {
		return Option{Err: fmt.Errorf("%s is negative: give zero to turn it off", name)}
	}
	return Option{Set: set}
}

// A Marking says whether a context or a directive has marked a query.
type Marking uint8

// The markings. An unmarked query is left to the policy.
const (
	Unmarked Marking = iota
	Cacheable
	NotCacheable
)
