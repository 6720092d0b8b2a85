package harness

import (
	"fmt"
	"strings"
	"testing"

	"github.com/querycache/querycache/providers/redisstore"
)

// An Instance is a cache with a pool, as one process of an application has them.
type Instance struct {
	*Pool
	Errors *ErrorLog
}

// OpenInstance returns an instance that caches everything in store. It does not wait for a lease.
func OpenInstance(t testing.TB, dsn string, store *redisstore.Store, settings []Setting, opts ...ConnOption) Instance {
	t.Helper()
	reported := &ErrorLog{}
	config := SharedConfig(store, settings...)
	config.OnEvent = reported.OnEvent
	return Instance{OpenPool(t, dsn, NewCache(t, config), opts...), reported}
}

// AwaitLease returns once the instance serves from its cache.
func (i Instance) AwaitLease(t testing.TB) Instance {
	t.Helper()
	i.Probe(t, `SELECT lower('leased')`).EventuallyHits("leased")
	return i
}

// HitsInRedis wants a hit that came from the shared tier.
func (i Instance) HitsInRedis(p Probe, want string) {
	p.t.Helper()
	before := i.Cache.Stats().SharedHits
	p.Hits(want)
	if i.Cache.Stats().SharedHits != before+1 {
		p.t.Fatalf("%.100s was a hit in memory, want one in Redis", p.Query)
	}
}

// HitsInMemory wants a hit that did not come from the shared tier.
func (i Instance) HitsInMemory(p Probe, want string) {
	p.t.Helper()
	before := i.Cache.Stats().SharedHits
	p.Hits(want)
	if i.Cache.Stats().SharedHits != before {
		p.t.Fatalf("%.100s was a hit in Redis, want one in memory", p.Query)
	}
}

// Reports returns how often the instance has reported an error that contains text.
func (i Instance) Reports(text string) int {
	return strings.Count(fmt.Sprint(i.Errors.Err()), text)
}

// AwaitReport waits until the instance has reported an error that contains text.
func (i Instance) AwaitReport(t testing.TB, text string) {
	t.Helper()
	Eventually(t, "an error says "+text, func() bool { return i.Reports(text) > 0 })
}

// WantNoReport wants no error to have been reported, apart from the warning that a [Publisher] does
// not publish u.
func (i Instance) WantNoReport(t testing.TB) {
	t.Helper()
	if i.Reports("querycache:") > i.Reports("public.u is cached") {
		t.Errorf("the cache reported %v", i.Errors.Err())
	}
}

// CheckCooperation wants each instance to hit, and then to follow a write by each of them.
func CheckCooperation(t testing.TB, current string, instances ...Instance) {
	t.Helper()
	for _, writer := range instances {
		for _, i := range instances {
			i.Probe(t, ReadT).StaysUntilHit(current)
		}
		current += "+"
		MustExec(t, writer, SetT(current))
		writer.Probe(t, ReadT).Is(current)
		for _, i := range instances {
			i.Probe(t, ReadT).BecomesWithin(current, DefaultMaxStaleness)
		}
	}
	for _, i := range instances {
		i.Probe(t, ReadT).StaysUntilHit(current)
	}
}
