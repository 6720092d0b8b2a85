package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

const invalidateHelp = `Usage: querycache invalidate [flags] [TABLE...]

Invalidates on every instance that shares the Redis and the prefix. Run it after a job has committed.
Spell tables as in SQL: orders, sales.orders, '"Order Lines"'.

With a database, it also covers the tables that these reach by triggers and foreign keys, and fails
for a name that matches nothing. Without one, it cannot check the names. If the database cannot
be read, it says so and invalidates everything.

If the job wrote only some rows of one table, name them with -where, and the other rows stay cached:

  querycache invalidate orders -where customer_id=7 -where customer_id=8

Each row that it wrote must have had one of the values, both before and after. A value is all that
follows the first "=", without SQL's quotes. Without a database, the whole table is invalidated.
`

// An invalidation is what the command line of invalidate asks for.
type invalidation struct {
	// Either all is set, or there are tables or tags.
	tables, tags []string
	all          bool
	// where is given only with exactly one table.
	where rowFilter

	redis  redisAddress
	prefix string
	// databaseURL is empty if the names are not to be checked.
	databaseURL string
	strict      bool
	timeout     time.Duration
}

func parseInvalidation(args []string, t terminal) (*invalidation, error) {
	var in invalidation
	flags := newFlagSet(invalidateHelp)
	flags.Func("tag", "invalidate this `tag`; may be repeated", func(tag string) error {
		if tag == "" {
			return errors.New("the tag is empty")
		}
		in.tags = append(in.tags, tag)
		return nil
	})
	flags.Func("where", "invalidate only the rows with `COLUMN=VALUE`; may be repeated for one column", in.where.add)
	flags.BoolVar(&in.all, "all", false, "invalidate everything")
	flags.StringVar(&in.redis.url, "redis", "", "the `URL` of Redis, or of a sentinel with ?master_name=NAME (default $REDIS_URL)")
	flags.BoolVar(&in.redis.cluster, "cluster", false, "the URL is that of a Redis Cluster")
	flags.StringVar(&in.prefix, "prefix", "querycache:", "the `prefix` that the instances use")
	flags.StringVar(&in.databaseURL, "database", "", "the `URL` of the database, which is optional (default $DATABASE_URL)")
	flags.BoolVar(&in.strict, "strict", false, "wait until every instance has applied it")
	tables, err := flags.parse(args, t)
	if err != nil {
		return nil, err
	}
	in.tables = tables
	in.timeout = *flags.timeout
	// The variables are not the flags' defaults, since the help would then print their passwords.
	in.redis.url = cmp.Or(in.redis.url, t.getenv("REDIS_URL"))
	in.databaseURL = cmp.Or(in.databaseURL, t.getenv("DATABASE_URL"))

	if in.where.isGiven() && len(in.tables) != 1 {
		return nil, usageError("-where needs exactly one table: run the command once for each")
	}
	hasNames := len(in.tables) > 0 || len(in.tags) > 0
	if in.all && hasNames {
		return nil, usageError("-all leaves nothing for tables or tags to add: give one or the other")
	}
	if !in.all && !hasNames {
		return nil, usageError("there is nothing to invalidate: give tables, -tag or -all")
	}
	return &in, nil
}

// invalidate runs the command of that name.
func invalidate(ctx context.Context, args []string, t terminal) error {
	in, err := parseInvalidation(args, t)
	if err != nil {
		return err
	}
	client, err := openRedis(in.redis)
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, in.timeout)
	defer cancel()

	// A cache that cannot read the catalog invalidates everything, and says why only in an event.
	var firstFault atomic.Pointer[error]
	cache, err := querycache.New(querycache.Config{
		Shared: redisstore.New(client, redisstore.Prefix(in.prefix)),
		Strict: in.strict,
		OnEvent: func(_ context.Context, e querycache.Event) {
			if e.Kind == querycache.EventError {
				firstFault.CompareAndSwap(nil, &e.Err)
			}
		},
	})
	if err != nil {
		return err
	}
	defer cache.Close()

	everything := in.all
	if in.databaseURL != "" && len(in.tables) > 0 {
		config, err := parseDatabaseURL(in.databaseURL)
		if err != nil {
			return err
		}
		// A database that hangs must leave time to tell the instances.
		if err := tryConnecting(ctx, config, in.timeout/2); err != nil {
			warnUnchecked(t, err)
			everything = true
		} else {
			// The cache looks the names up in every database that it wraps.
			db := openDatabase(cache, config)
			defer db.Close()
		}
	}

	if in.where.isGiven() && in.databaseURL == "" {
		fmt.Fprintln(t.err, "querycache: -where needs a database, so the whole table is invalidated: set DATABASE_URL or give -database")
		in.where = rowFilter{}
	}

	switch {
	case everything:
		err = cache.InvalidateAll(ctx)
	case in.where.isGiven():
		err = invalidateRows(ctx, cache, in)
	default:
		err = invalidateNames(ctx, cache, in)
	}
	if err != nil {
		return err
	}
	if cache.Stats().FullInvalidations == 0 {
		fmt.Fprintln(t.out, "invalidated", listNames(in))
		return nil
	}
	cause := firstFault.Load()
	if cause != nil && !everything {
		warnUnchecked(t, *cause)
	}
	fmt.Fprintln(t.out, "invalidated everything")
	return nil
}

// invalidateNames invalidates the tables and then the tags. An unknown table does not keep the tags
// from being invalidated. Any other failure would only be repeated, so it does.
func invalidateNames(ctx context.Context, cache *querycache.Cache, in *invalidation) error {
	tablesErr := cache.InvalidateTables(ctx, in.tables...)
	if tablesErr != nil && !errors.Is(tablesErr, querycache.ErrUnknownTable) {
		return tablesErr
	}
	tagsErr := cache.InvalidateTags(ctx, in.tags...)
	return errors.Join(tablesErr, tagsErr)
}

// invalidateRows invalidates the tags first, so that an unknown table or column does not keep them
// from being invalidated.
func invalidateRows(ctx context.Context, cache *querycache.Cache, in *invalidation) error {
	if err := cache.InvalidateTags(ctx, in.tags...); err != nil {
		return err
	}
	return cache.InvalidateRows(ctx, in.tables[0], in.where.column, in.where.values...)
}

func listNames(in *invalidation) string {
	names := slices.Clone(in.tables)
	if in.where.isGiven() {
		names[0] += " for " + in.where.describe()
	}
	for _, tag := range in.tags {
		names = append(names, "tag "+tag)
	}
	return strings.Join(names, ", ")
}

func warnUnchecked(t terminal, cause error) {
	fmt.Fprintf(t.err, "querycache: the names were not checked, so everything is invalidated: %v\n", cause)
}
