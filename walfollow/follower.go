package walfollow

import (
	"context"
	"errors"
	"fmt"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/follow"
)

// The causes of invalidation, as events give them.
const (
	causeLog = "the write-ahead log"
	causeGap = "a gap in following the write-ahead log"
)

// A Follower invalidates a cache for the changes in a publication. With a shared tier, the
// followers of one publication elect one to read the log for every instance, and the others stand by.
type Follower struct {
	publication *publication

	// stop ends the follower's goroutine, which closes done as its last step.
	stop context.CancelFunc
	done chan struct{}
}

// parts are what the pieces of one follower share. The fields do not change once it has started.
type parts struct {
	config      Config
	target      follow.Target
	server      *server
	publication *publication
	lease       *tableLease
}

// Start begins to follow, and returns once the published tables can be served. An error names
// what the server lacks and how to mend it. After that the follower reconnects by itself, and
// reports its troubles as the cache's error events. ctx bounds only the start, which waits for
// the transactions that are writing at the time.
func Start(ctx context.Context, cache *querycache.Cache, config Config) (*Follower, error) {
	p, err := prepare(ctx, cache, config)
	if err != nil {
		return nil, fmt.Errorf("querycache: walfollow: %w", err)
	}
	p.target.Join(ctx)

	life, stop := context.WithCancel(context.Background())
	f := &Follower{publication: p.publication, stop: stop, done: make(chan struct{})}
	c := newCandidate(p)
	running := p.target.Go(life, func(ctx context.Context) {
		defer close(f.done)
		c.run(ctx)
	})
	if !running {
		stop()
		return nil, errors.New("querycache: walfollow: the cache is closed")
	}

	select {
	case err = <-c.startOutcome:
	case <-ctx.Done():
		err = fmt.Errorf("%w, perhaps while a long transaction kept the slot from being made", ctx.Err())
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("querycache: walfollow: %w", err), f.Close())
	}
	return f, nil
}

// prepare makes a follower's parts. It tries all that a leader needs but the replication slot, so
// that a follower which only stands by does not find a fault at the moment when it is needed.
func prepare(ctx context.Context, cache *querycache.Cache, config Config) (*parts, error) {
	if cache == nil {
		return nil, errors.New("the cache is nil")
	}
	target := follow.TargetOf(cache)
	config, err := config.checked(target.MinLag())
	if err != nil {
		return nil, err
	}
	server, err := newServer(config)
	if err != nil {
		return nil, err
	}

	conn, err := server.connect(ctx)
	if err != nil {
		return nil, fmt.Errorf("connecting by Config.DSN: %w", err)
	}
	defer backend.Close(conn)
	database, err := server.check(ctx, conn)
	if err != nil {
		return nil, err
	}
	publication := &publication{
		name:       config.Publication,
		database:   database,
		timeout:    config.serverTimeout(),
		tableStats: cache.TableStats,
		report:     target.Report,
		warned:     map[string]bool{},
	}
	if err := publication.refresh(ctx, conn); err != nil {
		return nil, err
	}
	replication, err := server.connectForReplication(ctx)
	if err != nil {
		return nil, err
	}
	hangUp(replication)

	lease := &tableLease{target: target, publication: publication, name: publication.sharedName()}
	return &parts{config: config, target: target, server: server, publication: publication, lease: lease}, nil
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
func (f *Follower) Uncovered() []string { return f.publication.uncovered() }
