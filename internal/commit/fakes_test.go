package commit

import (
	"context"
	"reflect"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

var (
	orders = version.Relation{OID: 20000}.Table()
	users  = version.Relation{OID: 30000}.Table()
)

type fakeCatalog struct{ snapshot *catalog.Snapshot }

func (c *fakeCatalog) Current() *catalog.Snapshot { return c.snapshot }

func catalogWithID(id uint64) *fakeCatalog { return &fakeCatalog{&catalog.Snapshot{ID: id}} }

// A fakeStore takes announcements, or fails with err. The feed calls nothing else of it, since it never joins.
type fakeStore struct {
	providers.Shared
	err error

	mu        sync.Mutex
	announced []version.Slot
	changes   []change.Change
}

func (s *fakeStore) Sync(_ context.Context, request providers.SyncRequest) (providers.SyncReply, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.announced = append(s.announced, request.Slots...)
	s.changes = append(s.changes, change.DecodeDetail(request.Detail).Changes...)
	return providers.SyncReply{}, s.err
}

// An instance is an Invalidator with a shared tier, and a record of the events that it reports.
type instance struct {
	Invalidator
	t     *testing.T
	store *fakeStore

	mu     sync.Mutex
	events []event.Event
}

// newInstance must be called in a synctest bubble.
func newInstance(t *testing.T, strict bool) *instance {
	in := &instance{t: t, store: &fakeStore{}}
	in.Versions = version.NewTable(1 << 20)
	in.Events = event.NewReporter(func(_ context.Context, e event.Event) {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.events = append(in.events, e)
	}, true)
	in.Feed = feed.New(feed.Config{
		Shared: in.store, Lease: time.Minute, Timeout: time.Second, Strict: strict, Started: time.Now(),
		Versions: in.Versions, TableLeases: tablelease.NewSet(), Failed: func(error) {},
	})
	t.Cleanup(func() { in.Feed.Close() })
	return in
}

// run runs a test on the fake clock, with an instance that is not strict.
func run(t *testing.T, test func(in *instance)) {
	synctest.Test(t, func(t *testing.T) { test(newInstance(t, false)) })
}

// begin begins the commit of some writes, under a catalog.
func (in *instance) begin(schema Catalog, writes ...Write) Commit {
	in.t.Helper()
	var gathered Writes
	for _, w := range writes {
		gathered.Add(w)
	}
	c, err := in.Begin(in.t.Context(), &gathered, schema)
	if err != nil {
		in.t.Fatal(err)
	}
	return c
}

// A state is all that an instance has done so far. Its slots are sorted, and nil if there are none.
type state struct {
	pending, bumped, announced []version.Slot
	events                     []event.Event
}

// invalidated is the state after one invalidation is over. In the feed, each table has its Rows beside it.
func invalidated(cause string, tables []string, slots ...version.Slot) state {
	e := event.Event{Kind: event.Invalidated, Reason: cause, Tables: tables, All: slices.Contains(slots, version.All)}
	return state{bumped: slots, announced: version.WithRows(slots), events: []event.Event{e}}
}

func (in *instance) want(want state) {
	in.t.Helper()
	synctest.Wait()
	in.mu.Lock()
	defer in.mu.Unlock()
	in.store.mu.Lock()
	defer in.store.mu.Unlock()
	got := state{announced: slices.Sorted(slices.Values(in.store.announced)), events: in.events}
	for _, slot := range []version.Slot{version.All, version.Schema, orders, users} {
		if in.Versions.Pending([]version.Slot{slot}) {
			got.pending = append(got.pending, slot)
		} else if !in.Versions.Current([]version.Slot{slot}, 0) {
			got.bumped = append(got.bumped, slot)
		}
	}
	if !reflect.DeepEqual(got, want) {
		in.t.Errorf("the state is\n%+v, want\n%+v", got, want)
	}
}

// userStates is a state for the rows of users. See usersWhere.
type userStates struct{ pending, affected, announced []uint64 }

func (in *instance) wantUsers(want userStates) {
	in.t.Helper()
	synctest.Wait()
	in.store.mu.Lock()
	defer in.store.mu.Unlock()
	got := userStates{
		pending:   usersWhere(in.Versions.AffectedByPending),
		affected:  usersWhere(func(reads []change.Read) bool { return in.Versions.Affected(reads, 0) }),
		announced: usersWhere(func(reads []change.Read) bool { return change.Affects(in.store.changes, reads) }),
	}
	if !reflect.DeepEqual(got, want) {
		in.t.Errorf("the users are %+v, want %+v", got, want)
	}
}
