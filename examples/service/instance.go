package main

import (
	"context"
	"database/sql"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// An instance is what one process of the service would hold.
type instance struct {
	url    string
	server *http.Server
	db     *sql.DB
	cache  *querycache.Cache
	redis  *redis.Client
}

// startInstance serves the API on a free loopback port.
func startInstance(databaseURL, redisURL string) (*instance, error) {
	pgxConfig, err := pgx.ParseConfig(databaseURL)
	if err != nil {
		return nil, err
	}
	redisOptions, err := redis.ParseURL(redisURL)
	if err != nil {
		return nil, err
	}

	client := redis.NewClient(redisOptions)
	cache, err := querycache.New(querycache.Config{
		Policy: querycache.CacheAll(querycache.TTL(time.Hour)),
		Shared: redisstore.New(client),
		// A client that has been told of its write finds it on any instance.
		Strict: true,
		// These are longer than the defaults, so that a busy machine shows the same hits.
		MaxStaleness:  4 * time.Second,
		SharedTimeout: 2 * time.Second,
		CatalogWait:   10 * time.Second,
	})
	if err != nil {
		return nil, errors.Join(err, client.Close())
	}
	db := sql.OpenDB(cache.Connector(stdlib.GetConnector(*pgxConfig)))

	in := &instance{db: db, cache: cache, redis: client}
	in.server = &http.Server{Handler: newAPI(db), ReadHeaderTimeout: 10 * time.Second}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, errors.Join(err, in.Close())
	}
	in.url = "http://" + listener.Addr().String()
	go in.server.Serve(listener) //nolint:errcheck // it returns at Shutdown
	return in, nil
}

// Close goes from the outside in, so that the last write still reaches the other instances.
func (in *instance) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return errors.Join(in.server.Shutdown(ctx), in.db.Close(), in.cache.Close(), in.redis.Close())
}
