// Package harness is what the integration tests are written with: servers, databases, pools, and
// assertions on where an answer came from.
//
// # Writing a test
//
// A package's TestMain calls [Main], which starts one PostgreSQL. Each test takes a database of its
// own there, opens a pool through a cache, and asks a [Probe]:
//
//	func TestUpdateInvalidates(t *testing.T) {
//		t.Parallel()
//		pool := harness.NewDatabase(t).Wrapped(harness.CacheAll())
//		read := pool.Probe(t, `SELECT v FROM t WHERE id = 1`)
//		read.MissesThenHits("one")
//		harness.MustExec(t, pool, `UPDATE t SET v = 'new'`)
//		read.MissesThenHits("new")
//	}
//
// Whatever the harness opens is closed when the test ends. A test that is nothing but SQL, as this
// one is, is shorter still as a scenario: see testdata/scenarios/README.md in the repository's root.
//
// # Where to start
//
// Everything starts from a [Database]:
//
//   - [Database.Wrapped] and [Database.Bare] open a [Pool] with and without a cache.
//   - [Database.Compare] opens both, to check that they give the same rows, types and errors.
//   - [OnBothSides] runs one body with and without a cache, on connectors that the test makes.
//   - [Database.Fixture] adds a [FakeClock], an [EventLog] and a proxy that can fail.
//   - [NewFleet] adds a Redis, and starts instances that share it.
//   - [StartPublisher] adds a publication, and starts followers of the log.
//
// To check which of many lists and joins a write invalidates, use an [Effect], perhaps on the [Blog].
//
// # Time and races
//
// No test sleeps to put events in order. To force a race, stop a statement at a [Gate] with
// [Tracer.HoldBefore] or [Tracer.HoldAfter], and run it with [InBackground]. To age an entry, advance
// the [FakeClock]. To wait for something that must happen, use [Eventually].
//
// Tests are parallel unless they would disturb others or be disturbed: those that count the
// process's goroutines or memory, and those that change the membership of a role, which invalidates
// every cache on the server.
package harness
