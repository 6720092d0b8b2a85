package main

import (
	"database/sql"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/workload"
	"github.com/querycache/querycache/internal/testserver"
)

const clientCount = 16

// defaultDelay is what the proxy is asked for in each direction, so as to add 2 ms to a round trip.
// On Linux, Go's timers fire up to a millisecond late, and asking for 1 ms each way adds nearly 4.
const defaultDelay = 350 * time.Microsecond

// clients plays each workload on concurrent clients, with the database a network away.
func (b *bench) clients() {
	fmt.Printf("%d clients; the round trip is the median of pings during the play, and -delay should bring it a little over 2 ms\n", clientCount)
	for _, w := range must(workload.Load(*workloadFiles)) {
		fmt.Printf("%-26s %7s %15s %7s %10s %10s %11s\n", fmt.Sprintf("%s, %d pages", w.Name, *pageCount), "hits", "pages a second", "ratio", "median", "p99", "round trip")
		var first float64
		for i, d := range chosen(
			deployment{"bare pgx", nil},
			deployment{"per table", []querycache.Config{{PerTable: true}}},
			deployment{"one instance", []querycache.Config{{}}},
		) {
			speed, roundTrip := b.playDelayed(w, d)
			if i == 0 {
				first = speed.PagesPerSecond
			}
			fmt.Printf("  %-24s %6.1f%% %15.0f %6.2fx %7.2f ms %7.2f ms %8.2f ms\n", d.name, speed.HitPercent,
				speed.PagesPerSecond, speed.PagesPerSecond/first, milliseconds(speed.Median), milliseconds(speed.P99), milliseconds(roundTrip))
			b.closeAll()
		}
	}
}

// playDelayed plays a workload through a proxy that delays it. It also returns the round trip that
// the proxy really gave, which coarse timers and busy cores both lengthen.
func (b *bench) playDelayed(w *workload.Workload, d deployment) (workload.Speed, time.Duration) {
	proxy := must(testserver.StartProxy(b.postgres.Addr()))
	b.closers = append(b.closers, proxy.Close)
	dsn := testserver.PostgresDSN(proxy.Addr(), b.newDatabase())
	deployed := b.deploy(w, dsn, d)
	pinger := b.open(stdlib.GetConnector(*must(pgx.ParseConfig(dsn))))
	check(pinger.Ping())

	proxy.Delay(*proxyDelay)
	stopPinging := timePings(pinger)
	speed, err := deployed.PlayConcurrently(plain, *pageCount, clientCount)
	check(err)
	return speed, stopPinging()
}

// timePings pings db now and then, until the function that it returns is called. That gives the
// median time of a ping.
func timePings(db *sql.DB) (stop func() time.Duration) {
	var times []float64
	ping := func(int) error {
		start := time.Now()
		err := db.Ping()
		times = append(times, float64(time.Since(start)))
		time.Sleep(20 * time.Millisecond)
		return err
	}
	check(ping(0)) // so that even the shortest play has a median
	stopRepeating := repeatInBackground(ping)
	return func() time.Duration {
		stopRepeating()
		return time.Duration(median(times))
	}
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }
