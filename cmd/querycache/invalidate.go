package main

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

const invalidateHelp = `Usage: querycache invalidate [flags] [TABLE...]

Invalidates on every instance that shares the Redis and the prefix. Run it after a job has committed.
Spell tables as in SQL: orders, sales.orders, '"Order Lines"'.

With a database, it also covers the tables that these reach by triggers and foreign keys, and fails
for a name that matches nothing. Without one, it cannot check the names.
`

func invalidate(ctx context.Context, args []string, t terminal) error {
	c := newCommand(invalidateHelp)
	var tags []string
	c.Func("tag", "invalidate this `tag`; may be repeated", func(tag string) error {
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

	cache, err := querycache.New(querycache.Config{Shared: redisstore.New(client, redisstore.Prefix(*prefix)), Strict: *strict})
	if err != nil {
		return err
	}
	defer cache.Close()
	if dsn := cmp.Or(*database, t.getenv("DATABASE_URL")); dsn != "" && len(tables) > 0 {
		var db *sql.DB
		if db, err = openDatabase(cache, dsn); err != nil {
			return err
		}
		defer db.Close()
	}
	if *all {
		err = cache.InvalidateAll(ctx)
	}
	if err = errors.Join(err, cache.InvalidateTables(ctx, tables...), cache.InvalidateTags(ctx, tags...)); err != nil {
		return err
	}
	if stats := cache.Stats(); stats.FullInvalidations > 0 {
		if !*all && stats.Errors > 0 {
			fmt.Fprintln(t.err, "querycache: the database's catalog could not be read, so the names were not checked")
		}
		fmt.Fprintln(t.out, "invalidated everything")
		return nil
	}
	for _, tag := range tags {
		tables = append(tables, "tag "+tag)
	}
	fmt.Fprintln(t.out, "invalidated", strings.Join(tables, ", "))
	return nil
}

func openRedis(address string, cluster bool) (redis.UniversalClient, error) {
	if address == "" {
		return nil, usageError("there is no Redis to go through: set REDIS_URL or give -redis")
	}
	logging.Disable() // it would repeat the error that is returned
	parsed, err := url.Parse(address)
	switch {
	case err != nil:
		return nil, usageError("the Redis URL is malformed: write it as redis://user:password@host:6379/0") // err holds the password
	case cluster:
		var options *redis.ClusterOptions
		if options, err = redis.ParseClusterURL(address); err == nil {
			return redis.NewClusterClient(options), nil
		}
	case parsed.Query().Has("master_name"):
		var options *redis.FailoverOptions
		if options, err = redis.ParseFailoverURL(address); err == nil {
			return redis.NewFailoverClient(options), nil
		}
	default:
		var options *redis.Options
		if options, err = redis.ParseURL(address); err == nil {
			return redis.NewClient(options), nil
		}
	}
	return nil, usageError(fmt.Sprintf("the Redis URL is wrong (%v): write it as redis://host:6379/0", err))
}
