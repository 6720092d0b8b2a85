package follow_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"reflect"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/follow"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

type handle = follow.Handle

// A cache embeds a Handle as querycache.Cache does.
type cache struct {
	handle
}

func targetOn(config follow.Config) follow.Target {
	return follow.TargetOf(&cache{handle: follow.NewHandle(config)})
}

func want(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func TestAHandleAddsNothingToItsHoldersAPI(t *testing.T) {
	want(t, "the number of exported methods", reflect.TypeFor[*cache]().NumMethod(), 0)
	for _, field := range reflect.VisibleFields(reflect.TypeFor[cache]()) {
		if field.IsExported() {
			t.Errorf("field %s is exported", field.Name)
		}
	}
}

func TestATargetGoesByTheCachesClockAndTableLeases(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		leases := tablelease.NewSet()
		target := targetOn(follow.Config{Started: time.Now().Add(-time.Hour), TableLeases: leases, SchemaInterval: time.Minute})
		time.Sleep(time.Second)
		want(t, "Now", target.Now(), time.Hour+time.Second)
		want(t, "SchemaInterval", target.SchemaInterval(), time.Minute)
		want(t, "TableLeases is the cache's", target.TableLeases() == leases, true)
	})
}

func TestInvalidationsAndErrorsReachTheCache(t *testing.T) {
	var calls []any
	target := targetOn(follow.Config{
		Life: t.Context(),
		Invalidate: func(ctx context.Context, i commit.Invalidation) feed.Announcement {
			calls = append(calls, ctx, i)
			return feed.Announcement{}
		},
		Report: func(ctx context.Context, err error) { calls = append(calls, ctx, err) },
	})
	invalidation := commit.Invalidation{Slots: []version.Slot{5}, Changes: []change.Change{{Table: 5}}, Tables: []string{"orders"}, Cause: "a test"}
	target.Invalidate(invalidation)
	target.Report(errors.ErrUnsupported)
	want(t, "the arguments", calls, []any{t.Context(), invalidation, t.Context(), errors.ErrUnsupported})
}

func TestWorkEndsWithItsContextOrWithTheCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		life, closeCache := context.WithCancel(t.Context())
		var workers sync.WaitGroup
		target := targetOn(follow.Config{Life: life, Spawn: func(work func()) bool {
			if life.Err() != nil {
				return false
			}
			workers.Go(work)
			return true
		}})
		var ended []string
		work := func(name string) func(context.Context) {
			return func(ctx context.Context) {
				<-ctx.Done()
				ended = append(ended, name)
			}
		}

		ctx, stopFirst := context.WithCancel(t.Context())
		want(t, "the first Go", target.Go(ctx, work("first")), true)
		want(t, "the second Go", target.Go(t.Context(), work("second")), true)
		stopFirst()
		synctest.Wait()
		want(t, "the work that has ended", ended, []string{"first"})

		closeCache()
		want(t, "Go after Close", target.Go(t.Context(), work("third")), false)
		workers.Wait()
		want(t, "the work that has ended", ended, []string{"first", "second"})
	})
}

func TestWithoutASharedTierAFollowerAlwaysLeads(t *testing.T) {
	target := targetOn(follow.Config{})
	target.Join(t.Context())
	want(t, "MinLag", target.MinLag(), time.Duration(0))
	for _, owner := range []string{"a", "b"} {
		held, answered := target.Lock(t.Context(), "lock", owner, time.Second)
		want(t, "Lock for "+owner, []bool{held, answered}, []bool{true, true})
	}
}

// A lockedStore has an empty feed, and a lock that is taken by "leader".
type lockedStore struct {
	providers.Shared
}

func (lockedStore) Lock(_ context.Context, name, owner string, ttl time.Duration) (bool, error) {
	return name == "lock" && owner == "leader" && ttl == time.Minute, nil
}

func (lockedStore) Sync(context.Context, providers.SyncRequest) (providers.SyncReply, error) {
	reply := providers.SyncReply{Versions: make([]uint64, providers.Slots)}
	reply.Epoch = 1
	return reply, nil
}

func (lockedStore) Watch(ctx context.Context, notify func(providers.Notice)) error {
	notify(providers.Notice{})
	<-ctx.Done()
	return ctx.Err()
}

func TestWithASharedTierAFollowerGoesThroughTheFeed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := feed.New(feed.Config{
			Shared: lockedStore{}, Lease: 3 * time.Second, Timeout: time.Second, Started: time.Now(),
			Versions: version.NewTable(1 << 20), TableLeases: tablelease.NewSet(),
		})
		defer f.Close()
		target := targetOn(follow.Config{Feed: f})
		want(t, "MinLag", target.MinLag(), 3*time.Second)

		want(t, "LeasedAt before Join", f.LeasedAt(0), false)
		target.Join(t.Context())
		want(t, "LeasedAt after Join", f.LeasedAt(0), true)

		for owner, wantHeld := range map[string]bool{"leader": true, "standby": false} {
			held, answered := target.Lock(t.Context(), "lock", owner, time.Minute)
			want(t, "Lock for "+owner, []bool{held, answered}, []bool{wantHeld, true})
		}
	})
}

func TestACatalogMonitorReportsToTheCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refused := errors.New("refused")
		reported := make(chan error, 8)
		target := targetOn(follow.Config{
			Versions:       version.NewTable(1 << 20),
			SchemaInterval: time.Hour,
			Life:           t.Context(),
			Report:         func(_ context.Context, err error) { reported <- err },
		})
		monitor := target.MonitorCatalog(func(context.Context) (driver.Conn, error) { return nil, refused })
		defer monitor.Close()
		_, err := monitor.Await(t.Context())
		want(t, "Await fails with the connection's error", errors.Is(err, refused), true)
		want(t, "that error is reported", errors.Is(<-reported, refused), true)
	})
}
