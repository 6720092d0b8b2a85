package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

const invalidateHelp = `Usage: querycache invalidate [flags] [TABLE...]

Invalidates on every instance that shares the Redis and the prefix. Run it after a job has committed.
Spell tables as in SQL: orders, sales.orders, '"Order Lines"'.

With a database, it also covers the tables that these reach by triggers and foreign keys, and fails
for a name that matches nothing. Without one, it cannot check the names. If the database cannot
be read, it says so and invalidates everything.
`

func invalidate(ctx context.Context, args []string, t terminal) error {
	c := newCommand(invalidateHelp)
	var tags []string
	c.Func("tag", "invalidate this `tag`; may be repeated", func(tag string) error {
		if tag == "" {
			return errors.New("the tag is empty")
		}
		tags = append(tags, tag)
		return nil
	})
	all := c.Bool("all", false, "invalidate everything")
	redisURL := c.String("redis", "", "the `URL` of Redis, or of a sentinel with ?master_name=NAME (default $REDIS_URL)")
	cluster := c.Bool("cluster", false, "the URL is that of a Redis Cluster")
	prefix := c.String("prefix", "querycache:", "the `prefix` that the instances use")
	database := c.String("database", "", "the `URL` of the database, which is optional (default $DATABASE_URL)")
	strict := c.Bool("strict", false, "wait until every instance has applied it")
	tables, err := c.parse(args, t)
	switch {
	case err != nil:
		return err
	case *all && len(tables)+len(tags) > 0:
		return usageError("-all leaves nothing for tables or tags to add: give one or the other")
	case !*all && len(tables)+len(tags) == 0:
		return usageError("there is nothing to invalidate: give tables, -tag or -all")
	}
	client, err := openRedis(cmp.Or(*redisURL, t.getenv("REDIS_URL")), *cluster)
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, *c.timeout)
	defer cancel()

	everything := *all
	widen := func(cause error) {
		fmt.Fprintf(t.err, "querycache: the names were not checked, so everything is invalidated: %v\n", cause)
	}
	var fault atomic.Pointer[error]
	cache, err := querycache.New(querycache.Config{
		Shared: redisstore.New(client, redisstore.Prefix(*prefix)),
		Strict: *strict,
		OnEvent: func(_ context.Context, e querycache.Event) {
			if e.Kind == querycache.EventError {
				fault.CompareAndSwap(nil, &e.Err)
			}
		},
	})
	if err != nil {
		return err
	}
	defer cache.Close()
	if dsn := cmp.Or(*database, t.getenv("DATABASE_URL")); dsn != "" && len(tables) > 0 {
		config, err := parseDatabaseURL(dsn)
		if err != nil {
			return err
		}
		// A database that hangs must leave time to tell the instances.
		if err := reach(ctx, config, *c.timeout/2); err != nil {
			widen(err)
			everything = true
		} else {
			defer openDatabase(cache, config).Close()
		}
	}

	if everything {
		err = cache.InvalidateAll(ctx)
	} else if err = cache.InvalidateTables(ctx, tables...); err == nil || errors.Is(err, querycache.ErrUnknownTable) {
		err = errors.Join(err, cache.InvalidateTags(ctx, tags...))
	}
	switch {
	case err != nil:
		return err
	case cache.Stats().FullInvalidations > 0:
		if cause := fault.Load(); cause != nil && !everything {
			widen(*cause)
		}
		tables = []string{"everything"}
	default:
		for _, tag := range tags {
			tables = append(tables, "tag "+tag)
		}
	}
	fmt.Fprintln(t.out, "invalidated", strings.Join(tables, ", "))
	return nil
}
