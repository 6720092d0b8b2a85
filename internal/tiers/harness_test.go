package tiers

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/feed"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/tablelease"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/internal/workers"
)

const (
	ttl   = 10 * time.Second
	lease = time.Second
)

var (
	table     = version.Relation{OID: 20000}.Table()
	tableRows = version.RowsOf(table)
	tag       = version.Tag("prices")
)

// A cache is one instance's tiers, with a database whose rows are "old" at first.
type cache struct {
	*Tiers
	t  *testing.T
	db *fakeDatabase
	// query is copied for each call, so a test may change it while calls are under way.
	query Query
}

// newCache must be called in a synctest bubble. The store may be nil.
func newCache(t *testing.T, db *fakeDatabase, store *fakeStore, edits ...func(*Config)) *cache {
	config := Config{
		Memory:             &fakeMemory{},
		Versions:           version.NewTable(1 << 20),
		TableLeases:        tablelease.NewSet(),
		Clock:              NewClock(time.Now(), nil),
		Events:             event.NewReporter(func(context.Context, event.Event) {}, false),
		Workers:            workers.NewGroup(),
		Classify:           classify,
		MaxEntryBytes:      1 << 20,
		MaxBackgroundLoads: 1,
		MaxStaleness:       2 * lease,
	}
	if store != nil {
		config.SharesEntries = true
		config.Feed = feed.New(feed.Config{
			Shared: store, Lease: lease, Timeout: lease, Started: time.Now(), LogBytes: 1 << 20,
			Versions: config.Versions, TableLeases: config.TableLeases,
			Applied: func([]version.Slot) {}, Failed: func(error) {},
		})
		config.Feed.Join(t.Context())
		t.Cleanup(func() { config.Feed.Close() })
	}
	for _, edit := range edits {
		edit(&config)
	}
	t.Cleanup(func() {
		config.Workers.Close()
		config.Workers.Cancel()
		config.Workers.Wait()
	})
	query := Query{Key: []byte("key"), Hash: 1, TableSlots: []version.Slot{table}, Options: &option.Values{TTL: ttl}}
	return &cache{Tiers: New(config), t: t, db: db, query: query}
}

// run runs a test on the fake clock, with a cache that has no shared tier.
func run(t *testing.T, test func(c *cache), edits ...func(*Config)) {
	synctest.Test(t, func(t *testing.T) {
		test(newCache(t, &fakeDatabase{reply: reply{rows: "old"}}, nil, edits...))
	})
}

// runCase is run for a row of a table.
func runCase(t *testing.T, name string, test func(c *cache)) {
	t.Run(name, func(t *testing.T) { run(t, test) })
}

// runPair is run for two instances that have one database and one shared tier.
func runPair(t *testing.T, test func(a, b *cache, store *fakeStore)) {
	synctest.Test(t, func(t *testing.T) {
		db, store := &fakeDatabase{reply: reply{rows: "old"}}, &fakeStore{started: time.Now()}
		test(newCache(t, db, store), newCache(t, db, store), store)
	})
}

// pass moves the fake clock on, and lets every goroutine do what is then due.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// write makes the database's rows "new", and invalidates as a commit would.
func (c *cache) write(slot version.Slot, changes ...change.Change) {
	c.db.set(reply{rows: "new"})
	if c.config.Feed != nil {
		c.config.Feed.Announce([]version.Slot{slot}, changes...)
	}
	c.config.Versions.Bump([]version.Slot{slot}, changes...)
	synctest.Wait()
}

// storeExpired leaves the cache with an entry "old" that has just expired, and that fail-safe may serve.
func (c *cache) storeExpired() {
	c.t.Helper()
	c.query.Options.FailSafe = 3 * ttl
	c.want(loaded("old"))
	pass(ttl)
}

// A response is what Get returned, in a form that can be compared.
type response struct {
	cached, loaded, bypass string
	err, streamErr         error
}

func cached(rows string) response { return response{cached: rows} }
func loaded(rows string) response { return response{loaded: rows} }
func failed(err error) response   { return response{err: err} }

var (
	outOfStep = response{bypass: "the instance cannot tell what has been written elsewhere"}
	notShared = response{bypass: "the same query has just failed, was too large or too slow to share, or ran on a standby"}
)

// A call is a Get on a goroutine of its own.
type call struct {
	t    *testing.T
	done chan struct{}
	// These are set before done is closed.
	got    response
	stream *fakeStream
	took   time.Duration
}

// start begins a Get, and returns once that is over or blocked.
func (c *cache) start() *call { return c.startWith(c.t.Context(), c.db.source()) }

// A testSource is a fakeSource, or a wrapper around one.
type testSource interface {
	Source
	lastStream() *fakeStream
}

func (c *cache) startWith(ctx context.Context, source testSource) *call {
	q, began := *c.query.clone(), time.Now()
	k := &call{t: c.t, done: make(chan struct{})}
	go func() {
		defer close(k.done)
		answer, err := c.Get(ctx, &q, source)
		k.took = time.Since(began)
		k.got = response{bypass: answer.Bypass, err: err}
		if answer.Rows != nil {
			k.got.cached = textOf(answer.Rows)
		}
		if err == nil && answer == (Answer{}) {
			stream := source.lastStream()
			k.stream = stream
			k.got.loaded, k.got.streamErr = stream.rows.text, stream.err
		}
	}()
	synctest.Wait()
	return k
}

// want waits for the call, and checks its response.
func (k *call) want(want response) *call {
	k.t.Helper()
	<-k.done
	synctest.Wait()
	if k.got != want {
		k.t.Errorf("Get gave %+v, want %+v", k.got, want)
	}
	return k
}

// after checks how long a call that is over has taken.
func (k *call) after(want time.Duration) {
	k.t.Helper()
	if k.took != want {
		k.t.Errorf("Get took %v, want %v", k.took, want)
	}
}

// want makes one call, and checks its response.
func (c *cache) want(want response) *call {
	c.t.Helper()
	return c.start().want(want)
}

func (c *cache) wantSent(want int32) {
	c.t.Helper()
	got := c.db.sent.Load()
	if got != want {
		c.t.Errorf("the database got %d queries, want %d", got, want)
	}
}

func (c *cache) wantEvents(want event.Counts) {
	c.t.Helper()
	got := c.config.Events.Totals().Counts
	if got != want {
		c.t.Errorf("the events by kind are %v, want %v", got, want)
	}
}
