package redis

import (
	"context"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers"
	"github.com/querycache/querycache/providers/redisstore"
)

// newBlogFleet returns a fleet with long leases, since the tests demand exact hits. It is not strict,
// because the first strict write on a new Redis waits for a whole lease.
func newBlogFleet(t *testing.T) *harness.Fleet {
	t.Helper()
	return harness.NewFleet(harness.NewDatabase(t, harness.Blog), harness.LongLease)
}

// catchUp returns once the reader has applied all that is in the feed. It has the writer change the table
// u and waits for that to show, which is enough because the feed is applied in order.
func catchUp(t *testing.T, reader, writer harness.Instance) {
	t.Helper()
	barrier := reader.Probe(t, harness.ReadU)
	old, _ := barrier.Read()
	barrier.StaysUntilHit(old)
	var next string
	harness.Must(t, writer.QueryRowContext(t.Context(), `UPDATE u SET n = n + 1 WHERE id = 1 RETURNING n`).Scan(&next))
	barrier.EventuallyHits(next)
}

// retitleFor runs retitle on the writer, and returns once the reader has heard of it.
func retitleFor(t *testing.T, reader, writer harness.Instance) {
	t.Helper()
	harness.MustExec(t, writer, retitle)
	catchUp(t, reader, writer)
}

// retitle changes the answers to showingPost11. It writes the table of besidePost11 too.
const retitle = `UPDATE posts SET title = title || '!' WHERE id = 11`

var (
	showingPost11 = []string{harness.PostsOf(1), harness.PostWithAuthor(11)}
	besidePost11  = []string{harness.PostsOf(2), harness.PostWithAuthor(12), `SELECT views FROM posts WHERE id = 11`}

	// These are the effects of retitle on an instance that knows what it wrote, and on one that knows only the table.
	retitledByRow   = harness.Effect{Changed: showingPost11, Kept: besidePost11}
	retitledByTable = harness.Effect{Changed: showingPost11, Dropped: besidePost11, Kept: []string{harness.NameOf(1)}}
)

// A detailDropper is a store that was written before invalidations had a Detail.
type detailDropper struct{ providers.Shared }

func (d detailDropper) Sync(ctx context.Context, request providers.SyncRequest) (providers.SyncReply, error) {
	request.Detail = nil
	return d.Shared.Sync(ctx, request)
}

func droppingDetail(c *querycache.Config) { c.Shared = detailDropper{c.Shared} }

func TestRedisTellsOfRowsAndColumns(t *testing.T) {
	t.Parallel()
	f := newBlogFleet(t)
	bare := f.Bare()
	writer, reader := f.Start(), f.Start(harness.WithTiers(querycache.MemoryTier))

	t.Run("a write", func(t *testing.T) {
		retitledByRow.Check(t, reader.Pool, bare, func() { retitleFor(t, reader, writer) })
	})
	t.Run("InvalidateRows", func(t *testing.T) {
		effect := harness.Effect{Changed: showingPost11, Kept: []string{harness.PostsOf(2)}}
		effect.Check(t, reader.Pool, bare, func() {
			harness.MustExec(t, bare, retitle)
			harness.Must(t, writer.Cache.InvalidateRows(t.Context(), "posts", "author", 1))
			catchUp(t, reader, writer)
		})
	})
	t.Run("InvalidateRows with no database wrapped", func(t *testing.T) {
		job := harness.NewCache(t, harness.SharedConfig(redisstore.New(f.Redis), f.Settings...))
		retitledByTable.Check(t, reader.Pool, bare, func() {
			harness.MustExec(t, bare, retitle)
			harness.Must(t, job.InvalidateRows(t.Context(), "posts", "author", 1))
			catchUp(t, reader, writer)
		})
	})
	reader.WantNoReport(t)
}

func TestStoreThatDropsDetail(t *testing.T) {
	t.Parallel()
	f := newBlogFleet(t)
	bare, writer := f.Bare(), f.Start(droppingDetail, harness.WithTiers(querycache.MemoryTier))
	for _, tier := range []querycache.Tier{querycache.MemoryTier, querycache.SharedTier} {
		reader := f.Start(droppingDetail, harness.WithTiers(tier))
		retitledByTable.Check(t, reader.Pool, bare, func() { retitleFor(t, reader, writer) })
		reader.WantNoReport(t)
	}
	// The writer does not need the store to tell it what it wrote.
	retitledByRow.Check(t, writer.Pool, bare, func() { harness.MustExec(t, writer, retitle) })
}

// Each finder is new, so whatever it hits comes from Redis.
func TestSharedEntriesSurviveUnrelatedWrites(t *testing.T) {
	t.Parallel()
	f := newBlogFleet(t)
	// The storer keeps nothing in memory, so an entry that it hits is in Redis.
	bare, storer := f.Bare(), f.Start(harness.WithTiers(querycache.SharedTier))
	// Each case stores its entries anew, so that no write of an earlier case counts against them.
	store := func(t *testing.T, effect harness.Effect) map[string]harness.Observation {
		t.Helper()
		harness.Must(t, storer.Cache.InvalidateTables(t.Context(), "posts"))
		return effect.Warm(t, storer.Pool, bare)
	}

	t.Run("joined before the entries were stored", func(t *testing.T) {
		finder := f.Start()
		before := store(t, retitledByRow)
		retitleFor(t, finder, storer)
		retitledByRow.Want(t, finder.Pool, bare, before)
	})
	t.Run("joined before the write", func(t *testing.T) {
		before := store(t, retitledByRow)
		finder := f.Start()
		retitleFor(t, finder, storer)
		retitledByRow.Want(t, finder.Pool, bare, before)
	})
	// A newcomer learns only when each table was last written.
	t.Run("joined after the write", func(t *testing.T) {
		before := store(t, retitledByTable)
		harness.MustExec(t, storer, retitle)
		retitledByTable.Want(t, f.Start().Pool, bare, before)
	})
}
