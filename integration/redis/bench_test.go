package redis

import (
	"fmt"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

var fleetSizes = []int{2, 8, 32}

// startMany starts instances with the default timings.
func startMany(b *testing.B, count int, isStrict bool) (*harness.Fleet, []harness.Instance) {
	f := harness.NewFleet(harness.NewDatabase(b), func(c *querycache.Config) { c.Strict = isStrict })
	instances := make([]harness.Instance, count)
	for n := range instances {
		instances[n] = f.Start()
	}
	harness.MustExec(b, instances[0], harness.SetT("warm")) // a strict write waits while the epoch is new
	return f, instances
}

func withEachFleetSize(b *testing.B, body func(b *testing.B, count int)) {
	for _, count := range fleetSizes {
		b.Run(fmt.Sprint(count, " instances"), func(b *testing.B) { body(b, count) })
	}
}

// meterRedis returns a function that reports what Redis has done since, for each of so many units.
// Its commands include those that scripts run.
func meterRedis(b *testing.B, f *harness.Fleet) (report func(units float64, unit string)) {
	read := func() (cpu, commands, scripts float64) {
		info := harness.RedisInfo(b, f.Redis, "all")
		number := func(name string) float64 {
			n, err := strconv.ParseFloat(info[name], 64)
			harness.Must(b, err)
			return n
		}
		return number("used_cpu_sys") + number("used_cpu_user"), number("total_commands_processed"), float64(harness.CommandCalls(b, f.Redis, "evalsha"))
	}
	cpuBefore, commandsBefore, scriptsBefore := read()
	return func(units float64, unit string) {
		cpu, commands, scripts := read()
		b.ReportMetric((cpu-cpuBefore)*1e6/units, "redis-cpu-µs/"+unit)
		b.ReportMetric((commands-commandsBefore)/units, "commands/"+unit)
		b.ReportMetric((scripts-scriptsBefore)/units, "scripts/"+unit)
	}
}

// BenchmarkPropagation measures the time from the return of a write on one instance until
// another, which had the old row cached, has returned the new one. That includes its query.
func BenchmarkPropagation(b *testing.B) {
	withEachFleetSize(b, func(b *testing.B, count int) {
		_, instances := startMany(b, count, false)
		var latencies []time.Duration
		for value := "warm"; b.Loop(); {
			read := instances[1+len(latencies)%(count-1)].Probe(b, harness.ReadT)
			read.EventuallyHits(value)
			value = strconv.Itoa(len(latencies))
			harness.MustExec(b, instances[0], `UPDATE t SET v = $1 WHERE id = 1`, value)

			returned := time.Now()
			for got, _ := read.Read(); got != value; got, _ = read.Read() {
				runtime.Gosched()
			}
			latencies = append(latencies, time.Since(returned))
		}
		harness.ReportLatencies(b, latencies)
	})
}

// BenchmarkAnnouncedWrite measures one writer's updates of one row, while other instances listen.
func BenchmarkAnnouncedWrite(b *testing.B) {
	write := func(b *testing.B, p *harness.Pool) {
		var latencies []time.Duration
		for b.Loop() {
			start := time.Now()
			harness.MustExec(b, p, `UPDATE u SET n = n + 1 WHERE id = 1`)
			latencies = append(latencies, time.Since(start))
		}
		harness.ReportLatencies(b, latencies)
	}
	b.Run("bare", func(b *testing.B) { write(b, harness.NewDatabase(b).Bare()) })
	for _, mode := range []string{"default", "strict"} {
		b.Run(mode, func(b *testing.B) {
			withEachFleetSize(b, func(b *testing.B, count int) {
				f, instances := startMany(b, count, mode == "strict")
				report := meterRedis(b, f)
				write(b, instances[0].Pool)
				report(float64(b.N), "op")
			})
		})
	}
}

// BenchmarkIdleInstances measures what it costs Redis to renew leases.
func BenchmarkIdleInstances(b *testing.B) {
	withEachFleetSize(b, func(b *testing.B, count int) {
		f, _ := startMany(b, count, false)
		report := meterRedis(b, f)
		for b.Loop() {
			time.Sleep(harness.DefaultMaxStaleness)
		}
		report(b.Elapsed().Seconds(), "s")
	})
}
