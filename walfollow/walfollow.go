// Package walfollow keeps a cache fresh under writers that bypass it, such as psql, batch jobs and
// services in other languages. It follows PostgreSQL's write-ahead log by logical replication.
//
// It creates nothing on the server but a temporary replication slot. It needs wal_level = logical,
// a role with REPLICATION, and a publication: see [PublicationSQL].
package walfollow

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/follow"
	"github.com/querycache/querycache/providers"
)

// Config configures a [Follower].
type Config struct {
	// DSN leads straight to the primary, not through a pooler, as a role with REPLICATION.
	DSN string
	// Publication is the publication's name, as it stands in pg_publication.
	Publication string
	// MaxLag bounds how long after an outside commit the cache can serve what it replaced. When
	// the follower cannot keep that promise, the published tables are not served. The default is
	// 1 second. The least is 10 milliseconds or, with a shared tier, half of MaxStaleness.
	MaxLag time.Duration
	// MaxRetainedBytes bounds the log that the slot makes the server keep. Past it the follower
	// drops the slot, invalidates its tables and starts afresh. The default is 1 GiB.
	MaxRetainedBytes int64
}

// A Follower invalidates a cache for the changes in a publication. With a shared tier, the
// followers of one publication elect one to read the log for every instance, and the others stand by.
type Follower struct {
	config   Config
	server   *pgx.ConnConfig
	cache    *querycache.Cache
	target   follow.Target
	database uint64
	// name is that of the vouch and of the leader's lock.
	name, owner string
	coverage    atomic.Pointer[coverage]

	stop context.CancelFunc
	done chan struct{}

	mu      sync.Mutex
	until   time.Duration
	vouched bool
	warned  map[string]bool
}

// Start begins to follow, and returns once the published tables can be served. An error names
// what the server lacks and how to mend it. After that the follower reconnects by itself, and
// reports its troubles as the cache's error events. ctx bounds only the start, which waits for
// the transactions that are writing at the time.
func Start(ctx context.Context, cache *querycache.Cache, config Config) (*Follower, error) {
	f, err := newFollower(cache, config)
	if err == nil {
		err = f.inspect(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("querycache: walfollow: %w", err)
	}
	f.name = fmt.Sprintf("wal%x%x", f.database, xxhash.Sum64String(config.Publication))
	f.target.Join(ctx)

	life, stop := context.WithCancel(context.Background())
	f.stop = stop
	started := make(chan error, 1)
	if !f.target.Go(life, func(ctx context.Context) { f.run(ctx, started) }) {
		stop()
		return nil, errors.New("querycache: walfollow: the cache is closed")
	}
	select {
	case err = <-started:
	case <-ctx.Done():
		err = fmt.Errorf("%w, perhaps while a long transaction kept the slot from being made", ctx.Err())
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("querycache: walfollow: %w", err), f.Close())
	}
	return f, nil
}

func newFollower(cache *querycache.Cache, config Config) (*Follower, error) {
	if cache == nil {
		return nil, errors.New("the cache is nil")
	}
	f := &Follower{cache: cache, target: follow.TargetOf(cache), owner: rand.Text(), done: make(chan struct{}), warned: map[string]bool{}}
	least := max(10*time.Millisecond, f.target.MinLag())
	config.MaxLag, config.MaxRetainedBytes = cmp.Or(config.MaxLag, max(time.Second, least)), cmp.Or(config.MaxRetainedBytes, 1<<30)
	switch {
	case config.DSN == "":
		return nil, errors.New("Config.DSN is empty: give the primary's")
	case config.Publication == "":
		return nil, errors.New("Config.Publication is empty: make one with the SQL from PublicationSQL")
	case config.MaxLag < least:
		return nil, fmt.Errorf("Config.MaxLag is under %v, which the instances cannot keep: raise it", least)
	case config.MaxRetainedBytes < 0:
		return nil, errors.New("Config.MaxRetainedBytes is negative: leave it zero for the default")
	}
	server, err := pgx.ParseConfig(config.DSN)
	if err != nil {
		return nil, fmt.Errorf("Config.DSN: %w", err)
	}
	delete(server.RuntimeParams, "replication")
	server.RuntimeParams["application_name"], server.RuntimeParams["client_encoding"] = applicationName, "UTF8"
	f.config, f.server = config, server
	return f, nil
}

// Close stops following and drops the slot. Unless another follower takes over, the published tables
// are then cached as any others, with no defence against outside writers. Close the follower before
// its cache: otherwise the other instances take it for dead, and hold those tables back.
func (f *Follower) Close() error {
	f.stop()
	<-f.done
	return nil
}

// Uncovered returns the tables that the cache has stored results from, and whose changes the
// publication does not wholly carry: it lacks the table, filters its rows, or leaves out a kind of
// write, as publish_via_partition_root does the TRUNCATE of a partition. Materialized views and
// unlogged tables cannot be published. Each is also reported once as an error event.
func (f *Follower) Uncovered() []string {
	covered := f.coverage.Load()
	var names []string
	for name, stats := range f.cache.TableStats() {
		if stats.Stores > 0 && covered.partial[name] {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// vouch lets the published tables be served until then, or for as long as it already has.
func (f *Follower) vouch(until time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.until, f.vouched = max(f.until, until), true
	f.target.TableLeases().Grant(providers.Vouch{Name: f.name, Until: f.until, Slots: f.coverage.Load().gated})
}

func (f *Follower) now() time.Duration { return f.target.Now() }

// warn reports something once.
func (f *Follower) warn(format, table string) {
	f.mu.Lock()
	again := f.warned[format+table]
	f.warned[format+table] = true
	f.mu.Unlock()
	if !again {
		f.target.Report(fmt.Errorf("querycache: walfollow: "+format, table))
	}
}
