package integration

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// countingTrigger makes each write to t add one to the answer to readU.
const countingTrigger = `
	CREATE FUNCTION count_up() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE u SET n = n + 1; RETURN NULL; END$$;
	CREATE TRIGGER count_up AFTER UPDATE ON t EXECUTE FUNCTION count_up()`

func neverCheckingSchema(c *querycache.Config) { c.SchemaInterval = time.Hour }

func TestRedisSchemaChangeReachesOthers(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, `CREATE VIEW w AS SELECT v FROM t WHERE id = 1`), steady, neverCheckingSchema)
	a, b := f.start(), f.start()
	view := b.probe(t, `TABLE w`)
	view.fills("one")

	// The reader learns what the view now reads.
	mustExec(t, a, `CREATE OR REPLACE VIEW w AS SELECT n::text AS v FROM u WHERE id = 1`)
	view.comesToHit("10")
	mustExec(t, a, `UPDATE u SET n = 11`)
	view.comesToHit("11")

	// The writer learns what its statement now writes.
	mustExec(t, b, setT("before"))
	mustExec(t, a, countingTrigger)
	a.probe(t, readU).staysUntilHit("11")
	mustExec(t, b, setT("before"))
	a.probe(t, readU).comesToHit("12")
}

// A writer that has not yet heard of a trigger announces too little by itself.
func TestRedisWriterBehindOnTheSchema(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady, neverCheckingSchema)
	feed := &lossyFeed{}
	a, behind := f.start(), f.openOn(feed.connect(t, f.server.Addr())).awaitLease(t)
	mustExec(t, behind, setT("new"))

	feed.losing.Store(true)
	mustExec(t, a, countingTrigger)
	a.probe(t, readU).staysUntilHit("10")
	mustExec(t, behind, setT("new"))
	a.probe(t, readU).comesToHit("11")
}

func TestRedisWriterThatJoinsAfterASchemaChange(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), neverCheckingSchema)
	network := f.proxy()
	network.Cut()
	a, late := f.start(), f.openOn(connectRedis(t, network.Addr()))
	mustExec(t, late, setT("new"))

	mustExec(t, a, countingTrigger)
	a.probe(t, readU).staysUntilHit("10")
	mustExec(t, late, setT("new"))
	network.Resume()
	late.awaitLease(t)
	a.probe(t, readU).follows("11", stalenessBound)
	a.probe(t, readU).staysUntilHit("11")
}

func TestStrictWriteOvertakenByASchemaChange(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict, neverCheckingSchema)
	a, b := f.start(), f.start()

	unsent := b.server.holdBefore(t, "UPDATE")
	outcome := inBackground(t, func() error { return writeStyles["Exec"](t.Context(), b.pool, setT("new")) })
	unsent.await()
	mustExec(t, a, countingTrigger)
	a.probe(t, readU).is("10")
	unsent.open()
	must(t, outcome())
	a.probe(t, readU).staysUntilHit("11")
}

// No instance was running when the schema changed, so none could announce it.
func TestRedisEntryFromAnEarlierSchema(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, `CREATE VIEW w AS SELECT v FROM t WHERE id = 1`), steady)
	earlier := f.start()
	f.entryOf(earlier.probe(t, `TABLE w`), "one")
	must(t, earlier.cache.Close())

	mustExec(t, f.bare(), `CREATE OR REPLACE VIEW w AS SELECT v FROM t WHERE id = 2`)
	f.start().probe(t, `TABLE w`).fills("two")
}

func TestRedisCleanStartAndCloseKeepOthersHits(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	resident := f.start()
	resident.probe(t, readT).fills("one")

	visitor := f.start(func(c *querycache.Config) { c.MaxStaleness = 2 * stalenessBound })
	visitor.hitsInRedis(visitor.probe(t, readT), "one")
	mustExec(t, visitor, `UPDATE u SET n = 11`)
	must(t, visitor.cache.Close())

	// A lease that was left behind would run out in this time.
	for start := time.Now(); time.Since(start) < 2*stalenessBound+stalenessBound/2; time.Sleep(10 * time.Millisecond) {
		resident.hitsInMemory(resident.probe(t, readT), "one")
	}
	resident.probe(t, readU).fills("11")
}

func TestRedisCloseReportsWritesThatStayUnannounced(t *testing.T) {
	t.Parallel()
	writer, network := newFleet(newDatabase(t)).startProxied()
	network.Cut()
	mustExec(t, writer, setT("new"))
	if err := writer.cache.Close(); err == nil || !strings.Contains(err.Error(), "InvalidateAll") {
		t.Errorf("Close returned %v, want an error that names the remedy", err)
	}
}

func TestRedisCloseLeavesNothingBehind(t *testing.T) {
	for _, fault := range []string{"healthy", "cut off", "hung"} {
		t.Run(fault, func(t *testing.T) {
			f := newFleet(newDatabase(t))
			existing := goleak.IgnoreCurrent()
			network := f.proxy()
			client := redis.NewClient(&redis.Options{Addr: network.Addr()})
			cache, err := querycache.New(sharing(redisstore.New(client)))
			must(t, err)
			p := openPool(t, f.dsn(), cache)
			p.probe(t, readT).staysUntilHit("one")

			switch fault {
			case "cut off":
				network.Cut()
			case "hung":
				network.Hang()
			}
			mustExec(t, p, setT("new"))
			if err := inBackground(t, cache.Close)(); fault == "healthy" {
				must(t, err)
				must(t, client.Ping(t.Context()).Err()) // the client is the user's to close
				eventually(t, "the subscription ends", func() bool { return len(f.redis.PubSubChannels(t.Context(), "*").Val()) == 0 })
			}
			p.probe(t, readT).passesThrough("new")

			must(t, errors.Join(client.Close(), network.Close()))
			eventually(t, "no goroutine is left", func() bool { return goleak.Find(existing, ignorePools) == nil })
		})
	}
}
