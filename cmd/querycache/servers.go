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

// tryConnecting reports why the database takes no connection, if it does not. It goes around the
// cache, which would take a lease with its first connection.
func tryConnecting(ctx context.Context, config *pgx.ConnConfig, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return err
	}
	return conn.Close(ctx)
}

// A redisAddress says where Redis is. A URL can show that it is a sentinel's, but not that it is a Cluster's.
type redisAddress struct {
	url     string
	cluster bool
}

// openRedis returns a client of the kind that the address calls for. It does not wait for a connection.
func openRedis(address redisAddress) (redis.UniversalClient, error) {
	if address.url == "" {
		return nil, usageError("there is no Redis to go through: set REDIS_URL or give -redis")
	}
	parsed, err := url.Parse(address.url)
	if err != nil {
		// The error is left out because it quotes the URL, with its password.
		return nil, usageError("the Redis URL is malformed: write it as redis://user:password@host:6379/0")
	}
	switch {
	case address.cluster:
		options, err := redis.ParseClusterURL(address.url)
		if err != nil {
			return nil, wrongRedisURL(err)
		}
		return redis.NewClusterClient(options), nil
	case parsed.Query().Has("master_name"):
		options, err := redis.ParseFailoverURL(address.url)
		if err != nil {
			return nil, wrongRedisURL(err)
		}
		return redis.NewFailoverClient(options), nil
	default:
		options, err := redis.ParseURL(address.url)
		if err != nil {
			return nil, wrongRedisURL(err)
		}
		return redis.NewClient(options), nil
	}
}

func wrongRedisURL(cause error) error {
	return usageError(fmt.Sprintf("the Redis URL is wrong (%v): write it as redis://host:6379/0", cause))
}
