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
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/request"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// This file has invalidation as users see it: by hand, and the errors of strict mode. A write through
// the wrapper invalidates by itself: see interceptor.write, and package commit.

var (
	// ErrUnknownTable is returned, wrapped, by [Cache.InvalidateTables] for a name that matches
	// no table or view. The other names have been invalidated.
	// [Cache.InvalidateRows] returns it too.
	ErrUnknownTable = errors.New("querycache: no such table or view")
	// ErrNotPostgreSQL is returned, wrapped, where the cache needs the catalog of a database that
	// is not PostgreSQL. Statements still pass through to it.
	ErrNotPostgreSQL = catalog.ErrNotPostgreSQL
	// ErrWriteRefused is returned, wrapped, in strict mode for a write that was not sent to the
	// database because the shared tier could not be reached. A transaction has been rolled back.
	// Nothing was committed, so the work can be repeated.
	ErrWriteRefused = request.ErrWriteRefused
	// ErrWriteUnannounced is returned, wrapped, in strict mode for a write that did commit, but
	// lost touch with the shared tier while it ran and outlasted the instance's lease. Do not
	// repeat it. Other instances may serve what it replaced until this one is back in touch.
	ErrWriteUnannounced = request.ErrWriteUnannounced
)

// The causes of invalidation that arise in this package, as events give them.
const (
	causeMismatch = "Verify found a mismatch"
	causeTables   = "InvalidateTables"
	causeRows     = "InvalidateRows"
	causeTags     = "InvalidateTags"
	causeAll      = "InvalidateAll"
)

// maxCoverWait bounds the wait for the catalogs in InvalidateTables. Past it, everything is invalidated.
const maxCoverWait = 5 * time.Second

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
	var slots []version.Slot
	var tables []string
	var errs []error
	for _, spelled := range names {
		name, err := analysis.ParseName(spelled)
		if err != nil {
			errs = append(errs, fmt.Errorf("%w: %w", ErrUnknownTable, err))
			continue
		}
		// The name's own slot reaches instances whose databases this process does not wrap.
		slots = append(slots, version.AnyName, version.Name(name.Schema, name.Name))
		covered, err := c.cover(waiting, catalog.Job{Relation: name}, rowkey.Values{})
		if len(covered.Tables) == 0 && err == nil {
			covered.Tables = []string{name.String()}
		}
		slots = append(slots, covered.Slots...)
		tables = append(tables, covered.Tables...)
		errs = append(errs, err)
	}
	if len(slots) > 0 {
		slices.Sort(tables)
		all := commit.Invalidation{Slots: version.Compact(slots), Tables: slices.Compact(tables), Cause: causeTables}
		errs = append(errs, c.invalidateByHand(ctx, all))
	}
	return errors.Join(errs...)
}

// InvalidateRows is [Cache.InvalidateTables] for work that has written only some rows of one table.
// Every row that it inserted, updated or deleted must have had one of the values in the column, both
// before and after. So if it moved rows from one value to another, give both.
//
// The table and the column are spelled as in SQL. A value is what would be a query's argument, or a
// slice of such. Without values nothing is invalidated.
//
// It reaches the databases that the cache wraps, on every instance. It invalidates the whole table if
// there are none, if the name is a view's, if there are more than 1,024 values, or if the cache cannot
// compare them as the server would. It also does so for a column that the table lacks, and returns an error.
func (c *Cache) InvalidateRows(ctx context.Context, table, column string, values ...any) error {
	if len(values) == 0 {
		return nil
	}
	name, tableErr := analysis.ParseName(table)
	if tableErr != nil || len(c.pools.Pools()) == 0 {
		return c.InvalidateTables(ctx, table)
	}
	columnName, err := analysis.ParseName(column)
	if err != nil || columnName.Schema != "" {
		return errors.Join(unknownColumn(name, column), c.InvalidateTables(ctx, table))
	}

	waiting, cancel := backend.HalfTheTime(ctx, maxCoverWait)
	defer cancel()
	params, args := rowkey.AsParams(values)
	covered, err := c.cover(waiting, catalog.Job{Relation: name, Column: columnName.Name, Values: params}, args)
	if len(covered.Slots) == 0 {
		return err
	}
	slices.Sort(covered.Tables)
	covered.Slots, covered.Tables, covered.Cause = version.Compact(covered.Slots), slices.Compact(covered.Tables), causeRows
	return errors.Join(err, c.invalidateByHand(ctx, covered))
}

func unknownColumn(table analysis.Name, column string) error {
	return fmt.Errorf("querycache: %s has no column %q, so the whole table was invalidated: spell it as in SQL", table, column)
}

// cover returns what a job may have changed, in every wrapped database. args are the job's values.
func (c *Cache) cover(ctx context.Context, job catalog.Job, args rowkey.Values) (covered commit.Invalidation, err error) {
	pools := c.pools.Pools()
	mayExist, hasColumn := len(pools) == 0, job.Column == ""
	for _, p := range pools {
		coverage, lookupErr := c.coverIn(ctx, p.Catalog, job)
		if errors.Is(lookupErr, ErrNotPostgreSQL) {
			err = lookupErr
		}
		if lookupErr != nil {
			// Without the catalog, it may be any table and may reach any other.
			covered.Slots = append(covered.Slots, version.All)
			mayExist, hasColumn = true, true
			continue
		}
		if job.Column == "" {
			covered.Slots = append(covered.Slots, coverage.Invalidates...)
		} else {
			covered.Slots = append(covered.Slots, coverage.Narrow.Invalidates...)
			covered.Changes = append(covered.Changes, footprint.Changes(coverage.Narrow.Writes, args, nil)...)
		}
		covered.Tables = append(covered.Tables, plan.TableNames(coverage.Writes)...)
		mayExist = mayExist || coverage.HasRelation
		hasColumn = hasColumn || coverage.HasColumn
	}
	switch {
	case !mayExist:
		err = fmt.Errorf("%w: %s: spell it as in SQL, with double quotes around capitals", ErrUnknownTable, job.Relation)
	case !hasColumn:
		err = unknownColumn(job.Relation, job.Column)
	}
	return covered, err
}

// coverIn is cover for one database.
func (c *Cache) coverIn(ctx context.Context, monitor *catalog.Monitor, job catalog.Job) (catalog.Coverage, error) {
	snapshot, err := monitor.Await(ctx)
	if err != nil {
		return catalog.Coverage{}, err
	}
	coverage := snapshot.Cover(job, c.declarations)
	if coverage.HasRelation && (coverage.HasColumn || job.Column == "") {
		return coverage, nil
	}
	// It may have been created outside since the catalog was last checked.
	snapshot, err = monitor.Recheck(ctx)
	if err != nil {
		return catalog.Coverage{}, err
	}
	return snapshot.Cover(job, c.declarations), nil
}

// InvalidateTags invalidates the entries of queries that were given any of these [Tags].
func (c *Cache) InvalidateTags(ctx context.Context, tags ...string) error {
	if len(tags) == 0 {
		return nil
	}
	return c.invalidateByHand(ctx, commit.Invalidation{Slots: version.Tags(tags), Cause: causeTags})
}

// InvalidateAll invalidates every entry and has the catalog checked again. Call it after a
// migration or a restore that did not go through the wrapper.
func (c *Cache) InvalidateAll(ctx context.Context) error {
	return c.invalidateByHand(ctx, commit.Invalidation{Slots: version.Everything(), Cause: causeAll})
}

// invalidateByHand invalidates here at once, and then waits for the shared tier.
func (c *Cache) invalidateByHand(ctx context.Context, i commit.Invalidation) error {
	announcement := c.invalidator.Invalidate(ctx, i)
	if err := announcement.Deliver(ctx); err != nil {
		return fmt.Errorf("querycache: the invalidation may not have reached the other instances: repeat it when the shared tier is back: %w", err)
	}
	return nil
}
