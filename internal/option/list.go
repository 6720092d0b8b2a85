package option

import (
	"errors"
	"fmt"
	"slices"

	"github.com/querycache/querycache/internal/version"
)

// A List is the options from one place, with what can be worked out before there is a query.
// The zero List is empty. A List never changes, so it can be shared.
type List struct {
	// Tags and Tables are what the options add to a query's dependencies.
	Tags   []version.Slot
	Tables []Table
	// Err says which options are wrong by themselves, or contradict others that were given with them.
	Err error

	setters []func(*Values)
	// needsFailSafe reports a SoftTimeout. The FailSafe that it needs may come from another place.
	needsFailSafe bool
	// needsShared names an option that needs the shared tier, if there is one.
	needsShared string
}

// With returns the list followed by more options. Those are checked against each other, and
// override the list's own.
func (l *List) With(more []Option) List {
	next := *l
	if len(more) == 0 {
		return next
	}
	// Clipping makes append copy, so that two lists made from this one do not share their ends.
	next.setters = slices.Clip(next.setters)
	next.Tags = slices.Clip(next.Tags)
	next.Tables = slices.Clip(next.Tables)
	var given Values
	for _, o := range more {
		if o.Set != nil {
			next.setters = append(next.setters, o.Set)
			o.Set(&given)
		}
		next.Tags = append(next.Tags, o.Tags...)
		next.Tables = append(next.Tables, o.Tables...)
		next.Err = errors.Join(next.Err, o.Err)
	}
	next.Err = errors.Join(next.Err, given.conflict())
	if given.SoftTimeout > 0 {
		next.needsFailSafe = true
	}
	switch {
	case given.SharedFlight:
		next.needsShared = "SharedFlight"
	case given.StoreInBackground:
		next.needsShared = "StoreInBackground"
	case given.SharedTTL > 0:
		next.needsShared = "TierTTL(SharedTier)"
	}
	return next
}

// AddsDependencies reports whether the list has tags or tables.
func (l *List) AddsDependencies() bool { return len(l.Tags) > 0 || len(l.Tables) > 0 }

// SetsValues reports whether Apply has anything to do.
func (l *List) SetsValues() bool { return len(l.setters) > 0 }

// Apply sets the list's options in v.
func (l *List) Apply(v *Values) {
	for _, set := range l.setters {
		set(v)
	}
}

// Check says what is wrong with the list, given the values that it has been merged into, and
// whether the cache keeps entries in a shared tier.
func (l *List) Check(merged *Values, sharesEntries bool) error {
	switch {
	case l.Err != nil:
		return l.Err
	case l.needsFailSafe && merged.SoftTimeout > 0 && merged.FailSafe == 0:
		return errors.New("SoftTimeout has nothing to serve without FailSafe: add that, or use HardTimeout")
	case l.needsShared != "" && !sharesEntries:
		return fmt.Errorf("%s needs entries in the shared tier: set Config.Shared, and leave it on in Config.Tiers", l.needsShared)
	}
	return nil
}
