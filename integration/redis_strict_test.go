package integration

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

func TestStrictWriteIsSeenEverywhereAtOnce(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict)
	slow, network := f.startProxied()
	instances := []instance{f.start(), f.start(withTiers(querycache.MemoryTier)), f.start(withTiers(querycache.SharedTier)), slow}
	network.Delay(5 * time.Millisecond) // so that a write that did not wait would be seen not to

	value := "one"
	for name, write := range writeStyles {
		for n, writer := range instances {
			for _, i := range instances {
				i.probe(t, readT).staysUntilHit(value)
			}
			value = fmt.Sprint(name, " on ", n)
			must(t, write(t.Context(), writer.pool, setT(value)))
			slow.probe(t, readT).is(value)
			for _, i := range instances {
				i.probe(t, readT).is(value)
			}
		}
	}
}

func TestStrictMemoryHitsNeedNoNetwork(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict, func(c *querycache.Config) { c.MaxStaleness = 4 * patience })
	i, network := f.startProxied()
	read := i.probe(t, readT)
	read.fills("one")
	network.Cut()
	for range 100 {
		i.hitsInMemory(read, "one")
	}
}

func TestStrictWriteOutwaitsAnAbsentReader(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict)
	writer := f.start()
	mustExec(t, writer, setT("old"))

	feed := &lossyFeed{}
	deaf := f.openOn(feed.connect(t, f.server.Addr())).awaitLease(t)
	deaf.probe(t, readT).staysUntilHit("old")
	feed.losing.Store(true)
	mustExec(t, writer, setT("unheard"))
	deaf.probe(t, readT).is("unheard")
	feed.losing.Store(false)

	cutOff, network := f.startProxied()
	cutOff.probe(t, readT).staysUntilHit("unheard")
	network.Hang()
	mustExec(t, writer, setT("new"))
	cutOff.probe(t, readT).passesThrough("new")
	network.Resume()
	cutOff.probe(t, readT).staysUntilHit("new")
}

func TestStrictWriteIsRefusedWithoutRedis(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict)
	outside := f.bare().probe(t, readT)
	i, network := f.startProxied()
	i.SetMaxOpenConns(1)
	network.Cut()
	i.probe(t, readT).staysUntilMiss("one")

	for name, write := range writeStyles {
		commits := i.server.count("commit")
		checkOwnError(t, write(t.Context(), i.pool, setT(name)), querycache.ErrWriteRefused, "")
		if i.server.count("commit") != commits {
			t.Errorf("%s: the commit reached the server", name)
		}
		outside.is("one")
		i.probe(t, readT).passesThrough("one")
		if n := countBackends(t, "datname = $1 AND state LIKE 'idle in transaction%'", f.name); n != 0 {
			t.Fatalf("%s: the refused transaction is still open", name)
		}
	}
	for _, statement := range []string{
		`BEGIN; DELETE FROM t; COMMIT`,
		`WITH gone AS (DELETE FROM t RETURNING id) SELECT count(*) FROM gone`,
		`DO $$BEGIN EXECUTE 'DELETE FROM t'; END$$`,
		`DROP TABLE t`,
	} {
		_, err := i.Exec(statement)
		checkOwnError(t, err, querycache.ErrWriteRefused, "")
		if i.server.count(statement) != 0 {
			t.Errorf("%s reached the server", statement)
		}
	}
	_, err := mustPrepare(t, i.pool, `DELETE FROM t`).Exec()
	checkOwnError(t, err, querycache.ErrWriteRefused, "")
	outside.is("one")

	// What writes nothing needs no announcement.
	for _, name := range []string{"Exec", "BeginTx", "plain SQL"} {
		if err := writeStyles[name](t.Context(), i.pool, readT); err != nil {
			t.Errorf("a read by %s: %v", name, err)
		}
	}

	network.Resume()
	writeOnceAccepted(t, i, setT("accepted"))
	i.probe(t, readT).staysUntilHit("accepted")
}

// A write that meets a fault before its instance has noticed is either refused or seen by all.
func TestStrictWriteJustAfterAFault(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"Exec", "BeginTx"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(newDatabase(t), strict)
			reader := f.start()
			writer, network := f.startProxied()
			mustExec(t, writer, setT("old"))
			reader.probe(t, readT).staysUntilHit("old")

			network.Cut()
			if err := writeStyles[name](t.Context(), writer.pool, setT("new")); errors.Is(err, querycache.ErrWriteRefused) {
				f.bare().probe(t, readT).is("old")
			} else {
				must(t, err)
				reader.probe(t, readT).is("new")
			}
		})
	}
}

func TestStrictWriteThatOutlastsItsLease(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict)
	reader := f.start()
	writer, network := f.startProxied()

	unsent := writer.server.holdBefore(t, "UPDATE")
	outcome := inBackground(t, func() error { return writeStyles["Exec"](context.Background(), writer.pool, setT("late")) })
	unsent.await()
	network.Cut()
	writer.probe(t, readU).staysUntilMiss("10")
	mustExec(t, reader, `UPDATE u SET n = 11`) // returns when the writer's lease is over
	reader.probe(t, readT).staysUntilHit("one")
	unsent.open()

	err := outcome()
	checkOwnError(t, err, querycache.ErrWriteUnannounced, "")
	if errors.Is(err, querycache.ErrWriteRefused) || writer.server.count(setT("late")) != 1 {
		t.Errorf("got %v after %d attempts, want one attempt and no refusal", err, writer.server.count(setT("late")))
	}
	writer.probe(t, readT).is("late")
	network.Resume()
	reader.probe(t, readT).comesToHit("late")
}

func TestStrictWritersAtOnce(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict)
	instances := []instance{f.start(), f.start(), f.start()}

	var writers []func() error
	for n, writer := range instances {
		reader := instances[(n+1)%len(instances)]
		writers = append(writers, inBackground(t, func() error {
			for range 50 {
				var wrote, saw int
				if err := errors.Join(
					writer.QueryRow(`UPDATE u SET n = n + 1 WHERE id = 1 RETURNING n`).Scan(&wrote),
					reader.QueryRow(readU).Scan(&saw),
				); err != nil {
					return err
				}
				if saw < wrote {
					return fmt.Errorf("read %d after a write of %d had returned", saw, wrote)
				}
			}
			return nil
		}))
	}
	for _, wait := range writers {
		must(t, wait())
	}
	for _, i := range instances {
		i.probe(t, readU).staysUntilHit(strconv.Itoa(10 + 50*len(instances)))
	}
}

// onStrictInstances gives each connection of a scenario an instance of its own.
func onStrictInstances(client *redis.Client) topology {
	return func(t testing.TB, dsn string, opts ...connOption) func(string) *pool {
		// A database keeps its prefix from one scenario to the next, because writes wait
		// in a new epoch. It has been emptied behind the cache's back.
		store := func() *redisstore.Store { return redisstore.New(client, redisstore.Prefix(dsn)) }
		must(t, newCache(t, sharing(store(), strict)).InvalidateAll(t.Context()))
		return func(string) *pool {
			return openInstance(t, dsn, store(), []setting{strict}, opts...).awaitLease(t).pool
		}
	}
}

func TestScenariosOnStrictInstances(t *testing.T) {
	runScenarios(t, scenarioTopics(t), onStrictInstances(connectRedis(t, startRedis(t).Addr())))
}
