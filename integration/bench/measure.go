package main

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"
)

// A side is one way of doing the work that is being compared. The argument of work counts the
// calls.
type side struct {
	name string
	work func(n int)
}

// turns is how many times each side is timed. It is odd, so that the median is one of the timings.
const turns = 41

// compare runs the sides in turn, in short slices, so that a change in the machine's speed hits
// them all alike. It prints each one's median time, and the median of its ratios to the first.
func compare(title string, workers int, sides ...side) {
	calls, batch := make([]int, len(sides)), make([]int, len(sides))
	runBatch := func(i, count int) time.Duration {
		start := time.Now()
		var running sync.WaitGroup
		for w := range workers {
			running.Go(func() {
				for n := range count {
					sides[i].work(calls[i] + w*count + n)
				}
			})
		}
		running.Wait()
		calls[i] += workers * count
		return time.Since(start)
	}
	// Each side warms up, and then finds a size of batch that takes about one turn's time.
	for i := range sides {
		for start := time.Now(); calls[i] < 256 && time.Since(start) < *timePerSide; {
			runBatch(i, 1)
		}
		for batch[i] = 1; runBatch(i, batch[i]) < *timePerSide/turns*2/3; {
			batch[i] += batch[i]/2 + 1
		}
	}

	times, ratios, allocations := make([][]float64, len(sides)), make([][]float64, len(sides)), make([]float64, len(sides))
	for turn := range turns {
		for j := range sides {
			i := (j + turn) % len(sides) // each turn starts with another side
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			elapsed, count := runBatch(i, batch[i]), float64(workers*batch[i])
			runtime.ReadMemStats(&after)
			times[i] = append(times[i], float64(elapsed)/count)
			allocations[i] += float64(after.Mallocs-before.Mallocs) / count / turns
		}
		for i := range sides {
			ratios[i] = append(ratios[i], times[i][turn]/times[0][turn])
		}
	}

	fmt.Println(title)
	for i, s := range sides {
		fmt.Printf("  %-34s %11.2f µs %7.2fx %9.1f allocations\n", s.name, median(times[i])/1000, median(ratios[i]), allocations[i])
	}
}

func median(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
