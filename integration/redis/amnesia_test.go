package redis

import (
	"errors"
	"slices"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func TestRedisFlushed(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t))
	a, b := f.Start(), f.Start()
	harness.CheckCooperation(t, "one", a, b)

	f.Do("FLUSHALL")
	harness.MustExec(t, a, harness.SetT("new"))
	a.Probe(t, harness.ReadT).Is("new")
	b.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
	harness.CheckCooperation(t, "new", a, b)
}

// An outdated entry stays in Redis, and only the metadata says that it is outdated.
func TestRedisEvictsAnyOneKey(t *testing.T) {
	t.Parallel()
	d := harness.NewDatabase(t)
	for victim, count := 0, 1; victim < count; victim++ {
		harness.MustExec(t, d.Bare(), harness.SetT("one"))
		f := harness.NewFleet(d, harness.LongLease)
		a, b := f.Start(), f.Start()
		keys := []string{f.EntryOf(a.Probe(t, harness.ReadT), "one"), f.EntryOf(a.Probe(t, harness.ReadU), "10")}
		b.Probe(t, harness.ReadT).Hits("one")
		harness.MustExec(t, a, harness.SetT("new"))

		for _, key := range slices.Sorted(slices.Values(f.Keys(""))) {
			if !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
		count = len(keys)
		t.Logf("evicting %s", keys[victim])
		f.Do("DEL", keys[victim])

		newcomer := f.Start()
		newcomer.Probe(t, harness.ReadT).StaysUntilHit("new")
		newcomer.Probe(t, harness.ReadU).StaysUntilHit("10")
		a.Probe(t, harness.ReadT).StaysUntilHit("new")
		b.Probe(t, harness.ReadT).EventuallyHits("new")
		harness.MustExec(t, newcomer, harness.SetT("newer"))
		a.Probe(t, harness.ReadT).EventuallyHits("newer")
		b.Probe(t, harness.ReadT).EventuallyHits("newer")
	}
}

func TestRedisRestartedFromAnOldSnapshot(t *testing.T) {
	t.Parallel()
	t.Run("under running instances", func(t *testing.T) {
		t.Parallel()
		f := harness.NewFleet(harness.NewDatabase(t), harness.WithTiers(querycache.SharedTier))
		a, b := f.Start(), f.Start()
		a.Probe(t, harness.ReadT).StaysUntilHit("one")
		f.Do("SAVE")
		harness.MustExec(t, a, harness.SetT("new"))
		b.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)

		f.Restart()
		f.Start().Probe(t, harness.ReadT).StaysUntilHit("new")
		harness.CheckCooperation(t, "new", a, b)
	})

	// Nobody is left who saw the write, and the snapshot holds no lease that could run out.
	t.Run("between instances", func(t *testing.T) {
		t.Parallel()
		f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
		first := f.Start()
		f.EntryOf(first.Probe(t, harness.ReadT), "one")
		harness.Must(t, first.Cache.Close())
		f.Do("SAVE")
		second := f.Start()
		harness.MustExec(t, second, harness.SetT("new"))
		harness.Must(t, second.Cache.Close())

		f.Restart()
		f.Start().Probe(t, harness.ReadT).StaysUntilHit("new")
	})

	// The sequence comes back to a number that an absent instance knows, by other writes.
	t.Run("and overtaken", func(t *testing.T) {
		t.Parallel()
		f := harness.NewFleet(harness.NewDatabase(t))
		absent, network := f.StartProxied(harness.WithTiers(querycache.MemoryTier))
		f.Do("SAVE")
		harness.MustExec(t, absent, `UPDATE u SET n = 11`)
		absent.Probe(t, harness.ReadT).StaysUntilHit("one")
		network.Cut()

		f.Restart()
		harness.MustExec(t, f.Start(), harness.SetT("new"))
		network.Resume()
		absent.Probe(t, harness.ReadT).BecomesWithin("new", harness.DefaultMaxStaleness)
		absent.Probe(t, harness.ReadT).StaysUntilHit("new")
	})
}

// Redis may forget a lease that its holder still trusts.
func TestStrictWriteWaitsForAForgottenLease(t *testing.T) {
	t.Parallel()
	for name, forget := range map[string]func(*harness.Fleet){
		"flushed":  func(f *harness.Fleet) { f.Do("FLUSHALL") },
		"restored": (*harness.Fleet).Restart,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
			writer := f.Start()
			harness.MustExec(t, writer, harness.SetT("old"))
			f.Do("SAVE")
			reader, network := f.StartProxied()
			reader.Probe(t, harness.ReadT).StaysUntilHit("old")

			network.Hang()
			forget(f)
			writeOnceAccepted(t, writer, harness.SetT("new"))
			reader.Probe(t, harness.ReadT).Is("new")
			network.Resume()
			reader.Probe(t, harness.ReadT).StaysUntilHit("new")
		})
	}
}

// A lease that Redis has forgotten cannot run out, so it tells nobody that its holder has gone silent.
func TestStrictWriterWithAForgottenLease(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.Strict)
	reader := f.Start()
	writer, network := f.StartProxied()

	unsent := writer.Tracer.HoldBefore(t, "UPDATE")
	outcome := harness.InBackground(t, func() error { return harness.WriteStyles["Exec"](t.Context(), writer.Pool, harness.SetT("new")) })
	unsent.Await()
	network.Cut()
	f.Do("FLUSHALL")
	harness.Eventually(t, "a new epoch starts", func() bool { return len(f.Keys(harness.MetaKey)) == 1 })
	reader.Probe(t, harness.ReadT).StaysUntilHit("one")
	unsent.Open()

	if err := outcome(); !errors.Is(err, querycache.ErrWriteUnannounced) {
		harness.Must(t, err)
		reader.Probe(t, harness.ReadT).Is("new")
	}
	network.Resume()
	reader.Probe(t, harness.ReadT).EventuallyHits("new")
}

// writeOnceAccepted repeats a strict write for as long as it is refused.
func writeOnceAccepted(t testing.TB, i harness.Instance, statement string) {
	t.Helper()
	harness.Eventually(t, "the write is accepted", func() bool {
		_, err := i.Exec(statement)
		if !errors.Is(err, querycache.ErrWriteRefused) {
			harness.Must(t, err)
		}
		return err == nil
	})
}
