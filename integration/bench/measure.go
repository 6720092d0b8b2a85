package main

import (
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"
)

// A side is one way of doing the work. Its argument counts the calls.
type side struct {
	name string
	work func(n int)
}

const turns = 41

// compare runs the sides in turn, in short slices, so that a change in the machine's speed hits
// them all alike. It prints each one's median time, and the median of its ratios to the first.
// It returns the median times in nanoseconds.
func compare(title string, workers int, sides ...side) []float64 {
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
	for i := range sides {
		for start := time.Now(); calls[i] < 256 && time.Since(start) < *each; {
			runBatch(i, 1)
		}
		for batch[i] = 1; runBatch(i, batch[i]) < *each/turns*2/3; {
			batch[i] += batch[i]/2 + 1
		}
	}

	times, ratios, allocations := make([][]float64, len(sides)), make([][]float64, len(sides)), make([]float64, len(sides))
	for turn := range turns {
		for j := range sides {
			i := (j + turn) % len(sides)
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
	medians := make([]float64, len(sides))
	for i, s := range sides {
		medians[i] = median(times[i])
		fmt.Printf("  %-34s %11.2f µs %7.2fx %9.1f allocations\n", s.name, medians[i]/1000, median(ratios[i]), allocations[i])
	}
	return medians
}

func median(values []float64) float64 {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
