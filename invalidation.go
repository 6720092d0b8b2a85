package querycache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/version"
)

var (
	// ErrUnknownTable is returned, wrapped, by [Cache.InvalidateTables] for a name that matches
	// no table or view. The other names have been invalidated.
	ErrUnknownTable = errors.New("querycache: no such table or view")
	// ErrNotPostgreSQL is returned, wrapped, where the cache needs the catalog of a database that
	// is not PostgreSQL. Statements still pass through to it.
	ErrNotPostgreSQL = catalog.ErrNotPostgreSQL
)

// The causes of invalidation, as events give them.
const (
	causeWrite    = "a write"
	causeUnknown  = "a commit whose outcome was unknown"
	causeOutdated = "a write during a schema change"
	causeReview   = "a statement that ran without a catalog did more than its text showed"
	causeSchema   = "the schema or the server changed"
	causeRemote   = "another instance, or a lapse in touch with them"
	causeMismatch = "Verify found a mismatch"
	causeTables   = "InvalidateTables"
	causeTags     = "InvalidateTags"
	causeAll      = "InvalidateAll"
)

// InvalidateTables invalidates what was read from the named tables. Call it after writing to
// them without the wrapper, once that work is committed.
//
// Names are spelled as in SQL: orders, sales.orders, "Order Lines". A bare name stands for that
// name in every schema. A view or a parent covers the tables under it. If the cache wraps a
// database, tables that the named ones reach by triggers and foreign keys are covered too, and a
// name that matches nothing is reported with [ErrUnknownTable].
//
// With a shared tier, this and the other Invalidate methods reach every instance, also from a
// process that wraps no database. They return an error if the shared tier did not take it.
func (c *Cache) InvalidateTables(ctx context.Context, names ...string) error {
	waiting, cancel := backend.HalfTheTime(ctx, maxCoverWait)
	defer cancel()
	slots := []version.Slot{version.AnyName}
	var tables []string
	var errs []error
	for _, spelled := range names {
		name, err := analysis.ParseName(spelled)
		if err != nil {
			errs = append(errs, fmt.Errorf("%w: %w", ErrUnknownTable, err))
			continue
		}
		more, covered, err := c.cover(waiting, name)
		if len(covered) == 0 && err == nil {
			covered = []string{name.String()}
		}
		slots = append(append(slots, version.Name(name.Schema, name.Name)), more...)
		tables, errs = append(tables, covered...), append(errs, err)
	}
	if slices.Sort(tables); len(slots) > 1 {
		errs = append(errs, c.invalidateByHand(ctx, version.Compact(slots), slices.Compact(tables), causeTables))
	}
	return errors.Join(errs...)
}

// maxCoverWait bounds the wait for the catalogs in InvalidateTables. Past it, everything is invalidated.
const maxCoverWait = 5 * time.Second

// cover returns what a bulk job on the named relation may have changed, in every wrapped database.
func (c *Cache) cover(ctx context.Context, name analysis.Name) (slots []version.Slot, tables []string, err error) {
	connectors := c.openConnectors()
	known := len(connectors) == 0
	for _, k := range connectors {
		found := false
		// A name that is missing may have been created outside since the last check.
		for _, lookup := range []func(context.Context) (*catalog.Snapshot, error){k.catalog.Await, k.catalog.Recheck} {
			snapshot, lookupErr := lookup(ctx)
			if errors.Is(lookupErr, ErrNotPostgreSQL) {
				err = lookupErr
			}
			if found = lookupErr != nil; found {
				slots = append(slots, version.All)
				break
			}
			var effects *catalog.Effects
			if effects, found = snapshot.Cover(name, c.declarations); found {
				slots, tables = append(slots, effects.Invalidates...), append(tables, tableNames(effects.Writes)...)
				break
			}
		}
		known = known || found
	}
	if !known {
		err = fmt.Errorf("%w: %s: spell it as in SQL, with double quotes around capitals", ErrUnknownTable, name)
	}
	return slots, tables, err
}

// InvalidateTags invalidates the entries of queries that were given any of these [Tags].
func (c *Cache) InvalidateTags(ctx context.Context, tags ...string) error {
	if len(tags) == 0 {
		return nil
	}
	return c.invalidateByHand(ctx, tagSlots(tags), nil, causeTags)
}

func tagSlots(tags []string) []version.Slot {
	slots := make([]version.Slot, len(tags))
	for i, tag := range tags {
		slots[i] = version.Tag(tag)
	}
	return version.Compact(slots)
}

// InvalidateAll invalidates every entry and has the catalog checked again. Call it after a
// migration or a restore that did not go through the wrapper.
func (c *Cache) InvalidateAll(ctx context.Context) error {
	return c.invalidateByHand(ctx, version.Everything(), nil, causeAll)
}

func (c *Cache) invalidateByHand(ctx context.Context, slots []version.Slot, tables []string, cause string) error {
	if err := c.invalidate(ctx, slots, tables, cause).Deliver(ctx); err != nil {
		return fmt.Errorf("querycache: the invalidation may not have reached the other instances: repeat it when the shared tier is back: %w", err)
	}
	return nil
}

// invalidate bumps slots for a change that has been committed already, and tells the others.
func (c *Cache) invalidate(ctx context.Context, slots []version.Slot, tables []string, cause string) (a feed.Announcement) {
	if c.feed != nil {
		a = c.feed.Announce(slots)
	}
	c.versions.Bump(slots)
	c.invalidated(ctx, slots, tables, cause)
	return a
}

func (c *Cache) invalidated(ctx context.Context, slots []version.Slot, tables []string, cause string) {
	all := slices.Contains(slots, version.All)
	if c.counters.tallyOf(tables).invalidations.Add(1); all {
		c.counters.fullInvalidations.Add(1)
	}
	c.emit(ctx, marksOf(ctx), Event{Kind: EventInvalidated, Tables: tables, All: all, Reason: cause})
}
