package integration

import (
	"errors"
	"slices"
	"testing"

	"github.com/querycache/querycache"
)

func TestRedisFlushed(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t))
	a, b := f.start(), f.start()
	checkCooperation(t, "one", a, b)

	f.do("FLUSHALL")
	mustExec(t, a, setT("new"))
	a.probe(t, readT).is("new")
	b.probe(t, readT).follows("new", stalenessBound)
	checkCooperation(t, "new", a, b)
}

// An outdated entry stays in Redis, and only the metadata says that it is outdated.
func TestRedisEvictsAnyOneKey(t *testing.T) {
	t.Parallel()
	d := newDatabase(t)
	for victim, count := 0, 1; victim < count; victim++ {
		mustExec(t, d.bare(), setT("one"))
		f := newFleet(d, steady)
		a, b := f.start(), f.start()
		keys := []string{f.entryOf(a.probe(t, readT), "one"), f.entryOf(a.probe(t, readU), "10")}
		b.probe(t, readT).hits("one")
		mustExec(t, a, setT("new"))

		for _, key := range slices.Sorted(slices.Values(f.keys(""))) {
			if !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
		count = len(keys)
		t.Logf("evicting %s", keys[victim])
		f.do("DEL", keys[victim])

		newcomer := f.start()
		newcomer.probe(t, readT).staysUntilHit("new")
		newcomer.probe(t, readU).staysUntilHit("10")
		a.probe(t, readT).staysUntilHit("new")
		b.probe(t, readT).comesToHit("new")
		mustExec(t, newcomer, setT("newer"))
		a.probe(t, readT).comesToHit("newer")
		b.probe(t, readT).comesToHit("newer")
	}
}

func TestRedisRestartedFromAnOldSnapshot(t *testing.T) {
	t.Parallel()
	t.Run("under running instances", func(t *testing.T) {
		t.Parallel()
		f := newFleet(newDatabase(t), withTiers(querycache.SharedTier))
		a, b := f.start(), f.start()
		a.probe(t, readT).staysUntilHit("one")
		f.do("SAVE")
		mustExec(t, a, setT("new"))
		b.probe(t, readT).follows("new", stalenessBound)

		f.restart()
		f.start().probe(t, readT).staysUntilHit("new")
		checkCooperation(t, "new", a, b)
	})

	// Nobody is left who saw the write, and the snapshot holds no lease that could run out.
	t.Run("between instances", func(t *testing.T) {
		t.Parallel()
		f := newFleet(newDatabase(t), steady)
		first := f.start()
		f.entryOf(first.probe(t, readT), "one")
		must(t, first.cache.Close())
		f.do("SAVE")
		second := f.start()
		mustExec(t, second, setT("new"))
		must(t, second.cache.Close())

		f.restart()
		f.start().probe(t, readT).staysUntilHit("new")
	})

	// The sequence comes back to a number that an absent instance knows, by other writes.
	t.Run("and overtaken", func(t *testing.T) {
		t.Parallel()
		f := newFleet(newDatabase(t))
		absent, network := f.startProxied(withTiers(querycache.MemoryTier))
		f.do("SAVE")
		mustExec(t, absent, `UPDATE u SET n = 11`)
		absent.probe(t, readT).staysUntilHit("one")
		network.Cut()

		f.restart()
		mustExec(t, f.start(), setT("new"))
		network.Resume()
		absent.probe(t, readT).follows("new", stalenessBound)
		absent.probe(t, readT).staysUntilHit("new")
	})
}

// Redis may forget a lease that its holder still trusts.
func TestStrictWriteWaitsForAForgottenLease(t *testing.T) {
	t.Parallel()
	for name, forget := range map[string]func(*fleet){
		"flushed":  func(f *fleet) { f.do("FLUSHALL") },
		"restored": (*fleet).restart,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(newDatabase(t), strict)
			writer := f.start()
			mustExec(t, writer, setT("old"))
			f.do("SAVE")
			reader, network := f.startProxied()
			reader.probe(t, readT).staysUntilHit("old")

			network.Hang()
			forget(f)
			writeOnceAccepted(t, writer, setT("new"))
			reader.probe(t, readT).is("new")
			network.Resume()
			reader.probe(t, readT).staysUntilHit("new")
		})
	}
}

// A lease that Redis has forgotten cannot run out, so it tells nobody that its holder has gone silent.
func TestStrictWriterWithAForgottenLease(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), strict)
	reader := f.start()
	writer, network := f.startProxied()

	unsent := writer.server.holdBefore(t, "UPDATE")
	outcome := inBackground(t, func() error { return writeStyles["Exec"](t.Context(), writer.pool, setT("new")) })
	unsent.await()
	network.Cut()
	f.do("FLUSHALL")
	eventually(t, "a new epoch starts", func() bool { return len(f.keys(metaKey)) == 1 })
	reader.probe(t, readT).staysUntilHit("one")
	unsent.open()

	if err := outcome(); !errors.Is(err, querycache.ErrWriteUnannounced) {
		must(t, err)
		reader.probe(t, readT).is("new")
	}
	network.Resume()
	reader.probe(t, readT).comesToHit("new")
}

// writeOnceAccepted repeats a strict write for as long as it is refused.
func writeOnceAccepted(t testing.TB, i instance, statement string) {
	t.Helper()
	eventually(t, "the write is accepted", func() bool {
		_, err := i.Exec(statement)
		if !errors.Is(err, querycache.ErrWriteRefused) {
			must(t, err)
		}
		return err == nil
	})
}
