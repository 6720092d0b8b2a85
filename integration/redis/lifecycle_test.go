package redis

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

// countingTrigger makes each write to t add one to the answer to ReadU.
const countingTrigger = `
	CREATE FUNCTION count_up() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE u SET n = n + 1; RETURN NULL; END$$;
	CREATE TRIGGER count_up AFTER UPDATE ON t EXECUTE FUNCTION count_up()`

func neverCheckingSchema(c *querycache.Config) { c.SchemaInterval = time.Hour }

func TestRedisSchemaChangeReachesOthers(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, `CREATE VIEW w AS SELECT v FROM t WHERE id = 1`), harness.LongLease, neverCheckingSchema)
	a, b := f.Start(), f.Start()
	view := b.Probe(t, `TABLE w`)
	view.MissesThenHits("one")

	// The reader learns what the view now reads.
	harness.MustExec(t, a, `CREATE OR REPLACE VIEW w AS SELECT n::text AS v FROM u WHERE id = 1`)
	view.EventuallyHits("10")
	harness.MustExec(t, a, `UPDATE u SET n = 11`)
	view.EventuallyHits("11")

	// The writer learns what its statement now writes.
	harness.MustExec(t, b, harness.SetT("before"))
	harness.MustExec(t, a, countingTrigger)
	a.Probe(t, harness.ReadU).StaysUntilHit("11")
	harness.MustExec(t, b, harness.SetT("before"))
	a.Probe(t, harness.ReadU).EventuallyHits("12")
}

// A writer that has not yet heard of a trigger announces too little by itself.
func TestRedisWriterBehindOnTheSchema(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease, neverCheckingSchema)
	feed := &harness.LossyFeed{}
	a, behind := f.Start(), f.OpenOn(feed.Connect(t, f.RedisServer.Addr())).AwaitLease(t)
	harness.MustExec(t, behind, harness.SetT("new"))

	feed.Losing.Store(true)
	harness.MustExec(t, a, countingTrigger)
	a.Probe(t, harness.ReadU).StaysUntilHit("10")
	harness.MustExec(t, behind, harness.SetT("new"))
	a.Probe(t, harness.ReadU).EventuallyHits("11")
}

func TestRedisWriterThatJoinsAfterASchemaChange(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), neverCheckingSchema)
	network := f.StartProxy()
	network.Cut()
	a, late := f.Start(), f.OpenOn(harness.ConnectRedis(t, network.Addr()))
	harness.MustExec(t, late, harness.SetT("new"))

	harness.MustExec(t, a, countingTrigger)
	a.Probe(t, harness.ReadU).StaysUntilHit("10")
	harness.MustExec(t, late, harness.SetT("new"))
	network.Resume()
	late.AwaitLease(t)
	a.Probe(t, harness.ReadU).BecomesWithin("11", harness.DefaultMaxStaleness)
	a.Probe(t, harness.ReadU).StaysUntilHit("11")
}

func TestStrictWriteOvertakenByASchemaChange(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict, neverCheckingSchema)
	a, b := f.Start(), f.Start()

	unsent := b.Tracer.HoldBefore(t, "UPDATE")
	outcome := harness.InBackground(t, func() error { return harness.WriteStyles["Exec"](t.Context(), b.Pool, harness.SetT("new")) })
	unsent.Await()
	harness.MustExec(t, a, countingTrigger)
	a.Probe(t, harness.ReadU).Is("10")
	unsent.Open()
	harness.Must(t, outcome())
	a.Probe(t, harness.ReadU).StaysUntilHit("11")
}

// No instance was running when the schema changed, so none could announce it.
func TestRedisEntryFromAnEarlierSchema(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t, `CREATE VIEW w AS SELECT v FROM t WHERE id = 1`), harness.LongLease)
	earlier := f.Start()
	f.EntryOf(earlier.Probe(t, `TABLE w`), "one")
	harness.Must(t, earlier.Cache.Close())

	harness.MustExec(t, f.Bare(), `CREATE OR REPLACE VIEW w AS SELECT v FROM t WHERE id = 2`)
	f.Start().Probe(t, `TABLE w`).MissesThenHits("two")
}

func TestRedisCleanStartAndCloseKeepOthersHits(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	resident := f.Start()
	resident.Probe(t, harness.ReadT).MissesThenHits("one")

	visitor := f.Start(func(c *querycache.Config) { c.MaxStaleness = 2 * harness.DefaultMaxStaleness })
	visitor.HitsInRedis(visitor.Probe(t, harness.ReadT), "one")
	harness.MustExec(t, visitor, `UPDATE u SET n = 11`)
	harness.Must(t, visitor.Cache.Close())

	// A lease that was left behind would run out in this time.
	for start := time.Now(); time.Since(start) < 2*harness.DefaultMaxStaleness+harness.DefaultMaxStaleness/2; time.Sleep(10 * time.Millisecond) {
		resident.HitsInMemory(resident.Probe(t, harness.ReadT), "one")
	}
	resident.Probe(t, harness.ReadU).MissesThenHits("11")
}

func TestRedisCloseReportsWritesThatStayUnannounced(t *testing.T) {
	t.Parallel()
	writer, network := harness.NewFleet(harness.NewDatabase(t)).StartProxied()
	network.Cut()
	harness.MustExec(t, writer, harness.SetT("new"))
	if err := writer.Cache.Close(); err == nil || !strings.Contains(err.Error(), "InvalidateAll") {
		t.Errorf("Close returned %v, want an error that names the remedy", err)
	}
}

func TestRedisCloseLeavesNothingBehind(t *testing.T) {
	for _, fault := range []string{"healthy", "cut off", "hung"} {
		t.Run(fault, func(t *testing.T) {
			f := harness.NewFleet(harness.NewDatabase(t))
			existing := goleak.IgnoreCurrent()
			network := f.StartProxy()
			client := redis.NewClient(&redis.Options{Addr: network.Addr()})
			cache, err := querycache.New(harness.SharedConfig(redisstore.New(client)))
			harness.Must(t, err)
			p := harness.OpenPool(t, f.DSN(), cache)
			p.Probe(t, harness.ReadT).StaysUntilHit("one")

			switch fault {
			case "cut off":
				network.Cut()
			case "hung":
				network.Hang()
			}
			harness.MustExec(t, p, harness.SetT("new"))
			if err := harness.InBackground(t, cache.Close)(); fault == "healthy" {
				harness.Must(t, err)
				harness.Must(t, client.Ping(t.Context()).Err()) // the client is the user's to close
				harness.Eventually(t, "the subscription ends", func() bool { return len(f.Redis.PubSubChannels(t.Context(), "*").Val()) == 0 })
			}
			p.Probe(t, harness.ReadT).PassesThrough("new")

			harness.Must(t, errors.Join(client.Close(), network.Close()))
			harness.Eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing, harness.IgnorePools) == nil })
		})
	}
}
