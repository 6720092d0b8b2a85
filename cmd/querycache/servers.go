package main

import (
	"context"
	"database/sql"
	"fmt"
	"net/url"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/querycache/querycache"
)

// go-redis would log the errors that it also returns.
func init() { logging.Disable() }

func parseDatabaseURL(dsn string) (*pgx.ConnConfig, error) {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, usageError(fmt.Sprintf("the database URL is wrong: %v", err))
	}
	return config, nil
}

// openDatabase makes no connection, and so takes no lease.
func openDatabase(cache *querycache.Cache, config *pgx.ConnConfig) *sql.DB {
	return sql.OpenDB(cache.Connector(stdlib.GetConnector(*config)))
}

// reach reports why the database takes no connection, if it does not.
func reach(ctx context.Context, config *pgx.ConnConfig, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	return conn.Close(ctx)
}

func openRedis(address string, cluster bool) (redis.UniversalClient, error) {
	if address == "" {
		return nil, usageError("there is no Redis to go through: set REDIS_URL or give -redis")
	}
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
