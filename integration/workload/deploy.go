package workload

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

// A Deployment is a workload's database with the instances of the application that use it.
type Deployment struct {
	workload  *Workload
	bare      Pool    // for the setup and for checking answers; it is not traced
	instances []Pool  // they take the pages in turn
	tracer    *tracer // below all instances
	closers   []io.Closer
}

// Deploy runs the workload's setup in the empty database that dsn names, and starts an instance for
// each config. Their Policy is replaced by the one of the method. With no config, it starts one
// instance on bare pgx. The caller must close the deployment.
func Deploy(ctx context.Context, w *Workload, dsn string, configs ...querycache.Config) (*Deployment, error) {
	d := &Deployment{workload: w, tracer: newTracer(append(w.readTexts(), readyQuery))}
	if err := d.start(ctx, dsn, configs); err != nil {
		return nil, errors.Join(fmt.Errorf("deploying %s: %w", w.Name, err), d.Close())
	}
	return d, nil
}

func (d *Deployment) start(ctx context.Context, dsn string, configs []querycache.Config) error {
	untraced, err := pgx.ParseConfig(dsn)
	if err != nil {
		return err
	}
	d.bare = d.open(untraced, nil)
	for _, statement := range d.workload.setup {
		if err := d.bare.Exec(ctx, statement); err != nil {
			return fmt.Errorf("%s: %w", statement, err)
		}
	}

	traced := untraced.Copy()
	traced.Tracer = d.tracer
	if len(configs) == 0 {
		d.instances = []Pool{d.open(traced, nil)}
	}
	for _, config := range configs {
		config.Policy = querycache.CacheAll(querycache.TTL(time.Hour))
		cache, err := querycache.New(config)
		if err != nil {
			return err
		}
		d.closers = append(d.closers, cache)
		pool := d.open(traced, cache)
		d.instances = append(d.instances, pool)
		if err := d.awaitFirstHit(ctx, pool); err != nil {
			return err
		}
	}
	return nil
}

// open returns a pool that is closed with the deployment. It is the only place that picks the API.
func (d *Deployment) open(config *pgx.ConnConfig, cache *querycache.Cache) Pool {
	pool := openSQL(config, cache)
	d.closers = append(d.closers, pool)
	return pool
}

// readyQuery can be cached in any database.
const readyQuery = `SELECT lower('ready')`

// awaitFirstHit returns once an instance has its catalog and its lease. Until then it stores nothing,
// so the hits of a play would depend on how quickly it started.
func (d *Deployment) awaitFirstHit(ctx context.Context, pool Pool) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		before := d.tracer.count(readyQuery)
		if _, err := pool.Query(ctx, readyQuery); err != nil {
			return fmt.Errorf("waiting for the first hit: %w", err)
		}
		if d.tracer.count(readyQuery) == before {
			return nil
		}
		time.Sleep(time.Millisecond)
	}
}

// instanceFor returns the instance that takes the page with this number.
func (d *Deployment) instanceFor(number int) Pool { return d.instances[number%len(d.instances)] }

// Close closes the pools and the caches. It leaves the database as the pages left it.
func (d *Deployment) Close() error {
	var err error
	for _, closer := range slices.Backward(d.closers) {
		err = errors.Join(err, closer.Close())
	}
	return err
}
