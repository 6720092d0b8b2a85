package redis

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestStrictWriteIsSeenEverywhereAtOnce(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
	slow, network := f.StartProxied()
	instances := []harness.Instance{f.Start(), f.Start(harness.WithTiers(querycache.MemoryTier)), f.Start(harness.WithTiers(querycache.SharedTier)), slow}
	network.Delay(5 * time.Millisecond) // so that a write that did not wait would be seen not to

	value := "one"
	for name, write := range harness.WriteStyles {
		for n, writer := range instances {
			for _, i := range instances {
				i.Probe(t, harness.ReadT).StaysUntilHit(value)
			}
			value = fmt.Sprint(name, " on ", n)
			harness.Must(t, write(t.Context(), writer.Pool, harness.SetT(value)))
			slow.Probe(t, harness.ReadT).Is(value)
			for _, i := range instances {
				i.Probe(t, harness.ReadT).Is(value)
			}
		}
	}
}

func TestStrictMemoryHitsNeedNoNetwork(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict, func(c *querycache.Config) { c.MaxStaleness = 4 * harness.LongTimeout })
	i, network := f.StartProxied()
	read := i.Probe(t, harness.ReadT)
	read.MissesThenHits("one")
	network.Cut()
	for range 100 {
		i.HitsInMemory(read, "one")
	}
}

func TestStrictWriteOutwaitsAnAbsentReader(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
	writer := f.Start()
	harness.MustExec(t, writer, harness.SetT("old"))

	feed := &harness.LossyFeed{}
	deaf := f.OpenOn(feed.Connect(t, f.RedisServer.Addr())).AwaitLease(t)
	deaf.Probe(t, harness.ReadT).StaysUntilHit("old")
	feed.Losing.Store(true)
	harness.MustExec(t, writer, harness.SetT("unheard"))
	deaf.Probe(t, harness.ReadT).Is("unheard")
	feed.Losing.Store(false)

	cutOff, network := f.StartProxied()
	cutOff.Probe(t, harness.ReadT).StaysUntilHit("unheard")
	network.Hang()
	harness.MustExec(t, writer, harness.SetT("new"))
	cutOff.Probe(t, harness.ReadT).PassesThrough("new")
	network.Resume()
	cutOff.Probe(t, harness.ReadT).StaysUntilHit("new")
}

func TestStrictWriteIsRefusedWithoutRedis(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
	outside := f.Bare().Probe(t, harness.ReadT)
	i, network := f.StartProxied()
	i.SetMaxOpenConns(1)
	network.Cut()
	i.Probe(t, harness.ReadT).StaysUntilMiss("one")

	for name, write := range harness.WriteStyles {
		commits := i.Tracer.Count("commit")
		harness.WantOwnError(t, write(t.Context(), i.Pool, harness.SetT(name)), querycache.ErrWriteRefused, "")
		if i.Tracer.Count("commit") != commits {
			t.Errorf("%s: the commit reached the server", name)
		}
		outside.Is("one")
		i.Probe(t, harness.ReadT).PassesThrough("one")
		if n := harness.CountBackends(t, "datname = $1 AND state LIKE 'idle in transaction%'", f.Name); n != 0 {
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
		harness.WantOwnError(t, err, querycache.ErrWriteRefused, "")
		if i.Tracer.Count(statement) != 0 {
			t.Errorf("%s reached the server", statement)
		}
	}
	_, err := harness.MustPrepare(t, i.Pool, `DELETE FROM t`).Exec()
	harness.WantOwnError(t, err, querycache.ErrWriteRefused, "")
	outside.Is("one")

	// What writes nothing needs no announcement.
	for _, name := range []string{"Exec", "BeginTx", "plain SQL"} {
		if err := harness.WriteStyles[name](t.Context(), i.Pool, harness.ReadT); err != nil {
			t.Errorf("a read by %s: %v", name, err)
		}
	}

	network.Resume()
	writeOnceAccepted(t, i, harness.SetT("accepted"))
	i.Probe(t, harness.ReadT).StaysUntilHit("accepted")
}

// A write that meets a fault before its instance has noticed is either refused or seen by all.
func TestStrictWriteJustAfterAFault(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"Exec", "BeginTx"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
			reader := f.Start()
			writer, network := f.StartProxied()
			harness.MustExec(t, writer, harness.SetT("old"))
			reader.Probe(t, harness.ReadT).StaysUntilHit("old")

			network.Cut()
			if err := harness.WriteStyles[name](t.Context(), writer.Pool, harness.SetT("new")); errors.Is(err, querycache.ErrWriteRefused) {
				f.Bare().Probe(t, harness.ReadT).Is("old")
			} else {
				harness.Must(t, err)
				reader.Probe(t, harness.ReadT).Is("new")
			}
		})
	}
}

func TestStrictWriteThatOutlastsItsLease(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
	reader := f.Start()
	writer, network := f.StartProxied()

	unsent := writer.Tracer.HoldBefore(t, "UPDATE")
	outcome := harness.InBackground(t, func() error {
		return harness.WriteStyles["Exec"](context.Background(), writer.Pool, harness.SetT("late"))
	})
	unsent.Await()
	network.Cut()
	writer.Probe(t, harness.ReadU).StaysUntilMiss("10")
	harness.MustExec(t, reader, `UPDATE u SET n = 11`) // returns when the writer's lease is over
	reader.Probe(t, harness.ReadT).StaysUntilHit("one")
	unsent.Open()

	err := outcome()
	harness.WantOwnError(t, err, querycache.ErrWriteUnannounced, "")
	if errors.Is(err, querycache.ErrWriteRefused) || writer.Tracer.Count(harness.SetT("late")) != 1 {
		t.Errorf("got %v after %d attempts, want one attempt and no refusal", err, writer.Tracer.Count(harness.SetT("late")))
	}
	writer.Probe(t, harness.ReadT).Is("late")
	network.Resume()
	reader.Probe(t, harness.ReadT).EventuallyHits("late")
}

func TestStrictWritersAtOnce(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
	instances := []harness.Instance{f.Start(), f.Start(), f.Start()}

	var writers []func() error
	for n, writer := range instances {
		reader := instances[(n+1)%len(instances)]
		writers = append(writers, harness.InBackground(t, func() error {
			for range 50 {
				var wrote, saw int
				if err := errors.Join(
					writer.QueryRow(`UPDATE u SET n = n + 1 WHERE id = 1 RETURNING n`).Scan(&wrote),
					reader.QueryRow(harness.ReadU).Scan(&saw),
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
		harness.Must(t, wait())
	}
	for _, i := range instances {
		i.Probe(t, harness.ReadU).StaysUntilHit(strconv.Itoa(10 + 50*len(instances)))
	}
}
