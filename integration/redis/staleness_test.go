package redis

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/internal/testserver"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestRedisReadOvertakenByAWrite(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	a, b := f.Start(), f.Start()
	b.Probe(t, harness.ReadU).MissesThenHits("10")

	answered := a.Tracer.HoldAfter(t, harness.ReadT)
	overtaken := harness.InBackground(t, func() error { return a.QueryRow(harness.ReadT).Scan(new(string)) })
	answered.Await()
	harness.MustExec(t, b, harness.SetT("new"))
	answered.Open()
	harness.Must(t, overtaken())

	b.Probe(t, harness.ReadT).Is("new")
	f.Start().Probe(t, harness.ReadT).StaysUntilHit("new")
	a.Probe(t, harness.ReadT).EventuallyHits("new")
}

func TestRedisLostMessages(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T, settings ...harness.Setting) (a, b harness.Instance, feed *harness.LossyFeed) {
		f := harness.NewFleet(harness.NewDatabase(t), settings...)
		feed = &harness.LossyFeed{}
		a, b = f.Start(), f.OpenOn(feed.Connect(t, f.RedisServer.Addr())).AwaitLease(t)
		b.Probe(t, harness.ReadT).StaysUntilHit("one")
		b.Probe(t, harness.ReadU).StaysUntilHit("10")

		feed.Losing.Store(true)
		harness.MustExec(t, a, harness.SetT("new"))
		return a, b, feed
	}
	t.Run("the last one", func(t *testing.T) {
		t.Parallel()
		a, b, feed := start(t)
		b.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
		harness.Eventually(t, "a message is lost", func() bool { return feed.Lost.Load() > 0 })
		harness.CheckCooperation(t, "new", a, b)
	})
	t.Run("one before another", func(t *testing.T) {
		t.Parallel()
		a, b, feed := start(t, harness.LongLease)
		harness.Eventually(t, "a message is lost", func() bool { return feed.Lost.Load() > 0 })
		feed.Losing.Store(false)
		harness.MustExec(t, a, `UPDATE u SET n = 11`)
		b.Probe(t, harness.ReadU).EventuallyHits("11")
		b.Probe(t, harness.ReadT).StaysUntilHit("new")
	})
}

func TestRedisSubscriptionIsRenewed(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	a, b := f.Start(), f.Start()
	b.Probe(t, harness.ReadT).StaysUntilHit("one")
	f.Do("CLIENT", "KILL", "TYPE", "pubsub")
	harness.MustExec(t, a, harness.SetT("new"))
	b.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
	harness.Eventually(t, "both subscribe again", func() bool {
		return f.Redis.PubSubNumSub(t.Context(), harness.FeedChannel).Val()[harness.FeedChannel] == 2
	})
	harness.CheckCooperation(t, "new", a, b)
}

func TestRedisReaderCutOff(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*testserver.Proxy){
		"cut":  (*testserver.Proxy).Cut,
		"hung": (*testserver.Proxy).Hang,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := harness.NewFleet(harness.NewDatabase(t))
			writer := f.Start()
			reader, network := f.StartProxied()
			reader.Probe(t, harness.ReadT).StaysUntilHit("one")

			fault(network)
			harness.MustExec(t, writer, harness.SetT("new"))
			reader.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
			reader.Probe(t, harness.ReadT).StaysUntilMiss("new")
			writer.Probe(t, harness.ReadT).StaysUntilHit("new")

			network.Resume()
			harness.CheckCooperation(t, "new", writer, reader.AwaitLease(t))
		})
	}
}

func TestRedisWriterCutOff(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	reader := f.Start()
	writer, network := f.StartProxied()
	read := reader.Probe(t, harness.ReadT)
	read.StaysUntilHit("one")

	// The end of the writer's lease covers what it wrote until then.
	network.Cut()
	harness.MustExec(t, writer, harness.SetT("early"))
	read.BecomesWithin("early", harness.DefaultMaxStaleness)
	writer.Probe(t, harness.ReadT).StaysUntilMiss("early")
	read.StaysUntilHit("early")

	// What it writes later waits for its return, in a space that does not grow.
	const writes = 300
	for n := range writes {
		harness.MustExec(t, writer, `UPDATE t SET v = $1 WHERE id = 1`, strconv.Itoa(n))
	}
	harness.MustExec(t, writer, harness.SetT("late"))
	writer.Probe(t, harness.ReadT).Is("late")
	before := harness.CommandCalls(t, f.Redis, "publish")

	network.Resume()
	writer.AwaitLease(t)
	read.BecomesWithin("late", harness.DefaultMaxStaleness)
	if n := harness.CommandCalls(t, f.Redis, "publish") - before; n > writes/10 {
		t.Errorf("%d writes were replayed in %d messages, want them merged", writes, n)
	}
	f.Start().Probe(t, harness.ReadT).Is("late")
	harness.CheckCooperation(t, "late", writer, reader)
}

func TestRedisCloseAnnouncesWhatWasUnsent(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	reader := f.Start()
	writer, network := f.StartProxied()
	reader.Probe(t, harness.ReadT).StaysUntilHit("one")

	network.Cut()
	harness.MustExec(t, writer, harness.SetT("new"))
	network.Resume()
	_ = writer.Cache.Close() // an error is in order if Redis is not reached in time
	reader.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
	reader.Probe(t, harness.ReadT).StaysUntilHit("new")
}

func TestRedisIgnoresClockSkew(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	skewed := func(d time.Duration) harness.Setting {
		return func(c *querycache.Config) { c.Now = func() time.Time { return time.Now().Add(d) } }
	}
	const year = 365 * 24 * time.Hour
	ahead, behind := f.Start(skewed(year)), f.Start(skewed(-year))
	ahead.Probe(t, harness.ReadT).MissesThenHits("one")
	behind.HitsInRedis(behind.Probe(t, harness.ReadT), "one")
	behind.Probe(t, harness.ReadU).MissesThenHits("10")
	ahead.HitsInRedis(ahead.Probe(t, harness.ReadU), "10")
	harness.CheckCooperation(t, "one", ahead, behind)
}

func TestRedisLeaseEndsThoughTheClockStands(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	var clock harness.FakeClock
	writer := f.Start()
	reader, network := f.StartProxied(func(c *querycache.Config) { c.Now = clock.Now })
	reader.Probe(t, harness.ReadT).StaysUntilHit("one")
	network.Cut()
	harness.MustExec(t, writer, harness.SetT("new"))
	reader.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
}

func TestRedisCommitThatLandsAfterItsCallerHasGone(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, harness.StallingCommits))
	writer := harness.OpenInstance(t, f.DSN(), redisstore.New(f.Redis), nil, harness.LosingCancelRequests).AwaitLease(t)
	read := f.Start().Probe(t, harness.ReadT)
	read.StaysUntilHit("one")

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	finish := harness.AbandonCommit(t, f.Database, func(statement string) error { return harness.WriteStyles["Exec"](ctx, writer.Pool, statement) }, cancel)
	read.StaysUntilHit("one")
	finish()
	read.BecomesWithin("late", harness.DefaultMaxStaleness)
	read.StaysUntilHit("late")
}
