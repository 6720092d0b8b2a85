package integration

import (
	"context"
	"strconv"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/internal/testserver"
)

func TestRedisReadOvertakenByAWrite(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	a, b := f.start(), f.start()
	b.probe(t, readU).fills("10")

	answered := a.server.holdAfter(t, readT)
	overtaken := inBackground(t, func() error { return a.QueryRow(readT).Scan(new(string)) })
	answered.await()
	mustExec(t, b, setT("new"))
	answered.open()
	must(t, overtaken())

	b.probe(t, readT).is("new")
	f.start().probe(t, readT).staysUntilHit("new")
	a.probe(t, readT).comesToHit("new")
}

func TestRedisLostMessages(t *testing.T) {
	t.Parallel()
	start := func(t *testing.T, settings ...setting) (a, b instance, feed *lossyFeed) {
		f := newFleet(newDatabase(t), settings...)
		feed = &lossyFeed{}
		a, b = f.start(), f.openOn(feed.connect(t, f.server.Addr())).awaitLease(t)
		b.probe(t, readT).staysUntilHit("one")
		b.probe(t, readU).staysUntilHit("10")

		feed.losing.Store(true)
		mustExec(t, a, setT("new"))
		return a, b, feed
	}
	t.Run("the last one", func(t *testing.T) {
		t.Parallel()
		a, b, feed := start(t)
		b.probe(t, readT).follows("new", stalenessBound)
		eventually(t, "a message is lost", func() bool { return feed.lost.Load() > 0 })
		checkCooperation(t, "new", a, b)
	})
	t.Run("one before another", func(t *testing.T) {
		t.Parallel()
		a, b, feed := start(t, steady)
		eventually(t, "a message is lost", func() bool { return feed.lost.Load() > 0 })
		feed.losing.Store(false)
		mustExec(t, a, `UPDATE u SET n = 11`)
		b.probe(t, readU).comesToHit("11")
		b.probe(t, readT).staysUntilHit("new")
	})
}

func TestRedisSubscriptionIsRenewed(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	a, b := f.start(), f.start()
	b.probe(t, readT).staysUntilHit("one")
	f.do("CLIENT", "KILL", "TYPE", "pubsub")
	mustExec(t, a, setT("new"))
	b.probe(t, readT).follows("new", stalenessBound)
	eventually(t, "both subscribe again", func() bool {
		return f.redis.PubSubNumSub(t.Context(), feedChannel).Val()[feedChannel] == 2
	})
	checkCooperation(t, "new", a, b)
}

func TestRedisReaderCutOff(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*testserver.Proxy){
		"cut":  (*testserver.Proxy).Cut,
		"hung": (*testserver.Proxy).Hang,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(newDatabase(t))
			writer := f.start()
			reader, network := f.startProxied()
			reader.probe(t, readT).staysUntilHit("one")

			fault(network)
			mustExec(t, writer, setT("new"))
			reader.probe(t, readT).follows("new", stalenessBound)
			reader.probe(t, readT).staysUntilMiss("new")
			writer.probe(t, readT).staysUntilHit("new")

			network.Resume()
			checkCooperation(t, "new", writer, reader.awaitLease(t))
		})
	}
}

func TestRedisWriterCutOff(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	reader := f.start()
	writer, network := f.startProxied()
	read := reader.probe(t, readT)
	read.staysUntilHit("one")

	// The end of the writer's lease covers what it wrote until then.
	network.Cut()
	mustExec(t, writer, setT("early"))
	read.follows("early", stalenessBound)
	writer.probe(t, readT).staysUntilMiss("early")
	read.staysUntilHit("early")

	// What it writes later waits for its return, in a space that does not grow.
	const writes = 300
	for n := range writes {
		mustExec(t, writer, `UPDATE t SET v = $1 WHERE id = 1`, strconv.Itoa(n))
	}
	mustExec(t, writer, setT("late"))
	writer.probe(t, readT).is("late")
	before := commandCalls(t, f.redis, "publish")

	network.Resume()
	writer.awaitLease(t)
	read.follows("late", stalenessBound)
	if n := commandCalls(t, f.redis, "publish") - before; n > writes/10 {
		t.Errorf("%d writes were replayed in %d messages, want them merged", writes, n)
	}
	f.start().probe(t, readT).is("late")
	checkCooperation(t, "late", writer, reader)
}

func TestRedisCloseAnnouncesWhatWasUnsent(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	reader := f.start()
	writer, network := f.startProxied()
	reader.probe(t, readT).staysUntilHit("one")

	network.Cut()
	mustExec(t, writer, setT("new"))
	network.Resume()
	_ = writer.cache.Close() // an error is in order if Redis is not reached in time
	reader.probe(t, readT).follows("new", stalenessBound)
	reader.probe(t, readT).staysUntilHit("new")
}

func TestRedisIgnoresClockSkew(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	skewed := func(d time.Duration) setting {
		return func(c *querycache.Config) { c.Now = func() time.Time { return time.Now().Add(d) } }
	}
	const year = 365 * 24 * time.Hour
	ahead, behind := f.start(skewed(year)), f.start(skewed(-year))
	ahead.probe(t, readT).fills("one")
	behind.hitsInRedis(behind.probe(t, readT), "one")
	behind.probe(t, readU).fills("10")
	ahead.hitsInRedis(ahead.probe(t, readU), "10")
	checkCooperation(t, "one", ahead, behind)
}

func TestRedisLeaseEndsThoughTheClockStands(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	var clock fakeClock
	writer := f.start()
	reader, network := f.startProxied(func(c *querycache.Config) { c.Now = clock.now })
	reader.probe(t, readT).staysUntilHit("one")
	network.Cut()
	mustExec(t, writer, setT("new"))
	reader.probe(t, readT).follows("new", stalenessBound)
}

func TestRedisCommitThatLandsAfterItsCallerHasGone(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t, stallingCommits))
	writer, read := f.start(), f.start().probe(t, readT)
	read.staysUntilHit("one")

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	finish := abandonCommit(t, f.database, func(statement string) error { return writeStyles["Exec"](ctx, writer.pool, statement) }, cancel)
	read.staysUntilHit("one")
	finish()
	read.follows("late", stalenessBound)
	read.staysUntilHit("late")
}
