package workload

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A Speed is what [Deployment.PlayConcurrently] measured, in the last two thirds of the pages.
type Speed struct {
	HitPercent     float64
	PagesPerSecond float64
	// Median and P99 are percentiles of the time that a page took.
	Median, P99 time.Duration
}

// PlayConcurrently shares so many pages among clients, each of which starts a page as soon as its
// last one is done. Answers are not checked, since another client may write between a read and its check.
func (d *Deployment) PlayConcurrently(ctx context.Context, pages, clients int) (Speed, error) {
	if pages < 1 || clients < 1 {
		return Speed{}, fmt.Errorf("cannot play %d pages on %d clients", pages, clients)
	}
	visits := d.workload.draw(pages)
	warmUp, counted := visits[:warmUpLength(pages)], visits[warmUpLength(pages):]
	if _, err := d.runAll(ctx, warmUp, clients); err != nil {
		return Speed{}, err
	}

	sentBefore, start := d.tracer.total(), time.Now()
	times, err := d.runAll(ctx, counted, clients)
	if err != nil {
		return Speed{}, err
	}
	elapsed, sent := time.Since(start), int(d.tracer.total()-sentBefore)

	reads := countReads(counted)
	slices.Sort(times)
	return Speed{
		HitPercent:     percent(reads-sent, reads),
		PagesPerSecond: float64(len(counted)) / elapsed.Seconds(),
		Median:         times[len(times)/2],
		P99:            times[len(times)*99/100],
	}, nil
}

// runAll runs the visits on so many goroutines, and returns the time that each took. The first
// error stops them all.
func (d *Deployment) runAll(ctx context.Context, visits []visit, clients int) ([]time.Duration, error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	times := make([]time.Duration, len(visits))
	var taken atomic.Int64
	var running sync.WaitGroup
	for range clients {
		running.Go(func() {
			for ctx.Err() == nil {
				number := int(taken.Add(1)) - 1
				if number >= len(visits) {
					return
				}
				instance, start := d.instanceFor(number), time.Now()
				if err := visits[number].run(ctx, instance, instance.Query); err != nil {
					stop(fmt.Errorf("%s: %w", d.workload.Name, err))
				}
				times[number] = time.Since(start)
			}
		})
	}
	running.Wait()
	return times, context.Cause(ctx)
}

func countReads(visits []visit) (reads int) {
	for _, v := range visits {
		for _, s := range v.page.steps {
			if s.verb == verbRead {
				reads++
			}
		}
	}
	return reads
}
