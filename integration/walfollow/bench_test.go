package walfollow

import (
	"math/rand/v2"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// BenchmarkFollowerLatency measures the time from the return of an outside commit until a read
// that was cached gives the new value.
func BenchmarkFollowerLatency(b *testing.B) {
	measure := func(b *testing.B, pub *harness.Publisher, i harness.Instance) {
		row, value := i.Probe(b, harness.ReadT), "one"
		var latencies []time.Duration
		for b.Loop() {
			row.EventuallyHits(value)
			value = strconv.Itoa(len(latencies))
			harness.MustExec(b, pub.Outside, `UPDATE t SET v = $1 WHERE id = 1`, value)
			committed := time.Now()
			for got, _ := row.Read(); got != value; got, _ = row.Read() {
				runtime.Gosched()
				if time.Since(committed) > harness.LongTimeout {
					b.Fatal("the write was not followed")
				}
			}
			latencies = append(latencies, time.Since(committed))
		}
		harness.ReportLatencies(b, latencies)
	}
	b.Run("on its instance", func(b *testing.B) {
		pub := harness.StartPublisher(b)
		i, _ := pub.Follow(pub.FollowerConfig(0))
		measure(b, pub, i)
	})
	b.Run("on another", func(b *testing.B) {
		pub, shared := harness.StartPublisher(b), onRedis(b, harness.StartRedis(b).Addr())
		pub.Follow(pub.FollowerConfig(0), shared)
		measure(b, pub, pub.Open(shared))
	})
}

// BenchmarkFollowerHitRate plays 200,000 operations on 10,000 keys, drawn by Zipf's law with an
// exponent of 1.01, of which 5% are updates by key. Reads do not wait for the follower, so it
// also gives the rate without the hits that were stale.
func BenchmarkFollowerHitRate(b *testing.B) {
	const keys, operations = 10_000, 200_000
	play := func(b *testing.B, followed, outside bool) {
		pub := harness.StartPublisher(b)
		pub.Exec(`CREATE TABLE items (id bigint PRIMARY KEY, stock int); ALTER PUBLICATION cached ADD TABLE items`)
		harness.MustExec(b, pub.Outside, `INSERT INTO items SELECT n, 0 FROM generate_series(0, $1::int) n`, keys-1)
		i := pub.Open(func(c *querycache.Config) { c.OnEvent, c.SchemaInterval = nil, 0 })
		if followed {
			harness.StartFollower(b, i.Cache, pub.FollowerConfig(0))
		}
		writer := i.Pool
		if outside {
			writer = pub.Outside
		}
		random := rand.New(rand.NewPCG(1, 2))
		popular := rand.NewZipf(random, 1.01, 1, keys-1)
		var stock [keys]int
		var reads, stale float64
		for range operations {
			key := int(popular.Uint64())
			if random.Float64() < 0.05 {
				harness.MustExec(b, writer, `UPDATE items SET stock = stock + 1 WHERE id = $1`, key)
				stock[key]++
				continue
			}
			var got int
			harness.Must(b, i.QueryRowContext(b.Context(), `SELECT stock FROM items WHERE id = $1`, key).Scan(&got))
			reads++
			if got != stock[key] {
				stale++
			}
		}
		if stale > 0 && !outside {
			b.Fatalf("%v reads missed a write through the wrapper", stale)
		}
		hits := float64(i.Cache.Stats().Hits)
		b.ReportMetric(100*hits/reads, "hit-%")
		b.ReportMetric(100*(hits-stale)/reads, "fresh-hit-%")
	}
	for _, c := range []struct {
		name              string
		followed, outside bool
	}{
		{"no follower", false, false},
		{"writes through the wrapper", true, false},
		{"writes from outside", true, true},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				play(b, c.followed, c.outside)
			}
		})
	}
}
