package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/querycache/querycache"
)

// tour runs the demonstration and prints each step with its measured time.
func tour(ctx context.Context, out io.Writer, shop shop, cache *querycache.Cache) error {
	// A read is labelled from the cache's own statistics.
	read := func() (string, error) {
		hits := cache.Stats().Hits
		name, sold, err := shop.bestSeller(ctx)
		source := "miss"
		if cache.Stats().Hits > hits {
			source = "hit"
		}
		return fmt.Sprintf("%-4s  %s, %d sold", source, name, sold), err
	}
	steps := []struct {
		title string
		run   func() (outcome string, err error)
	}{
		{"read the best seller", read},
		{"read it again", read},
		{"INSERT an order for 500 tea", func() (string, error) {
			return "invalidates orders by itself", shop.order(ctx, tea, 500)
		}},
		{"read after the write", read},
		{"read it again", read},
		{"CopyFrom 10000 orders for cocoa", func() (string, error) {
			return "goes around the wrapper", shop.importOrders(ctx, cocoa, 10_000)
		}},
		{"read, not yet invalidated", read},
		{`InvalidateTables("orders")`, func() (string, error) {
			return "tells the cache of the load", cache.InvalidateTables(ctx, "orders")
		}},
		{"read after the invalidation", read},
		{"read it again", read},
	}

	for _, step := range steps {
		start := time.Now()
		outcome, err := step.run()
		elapsed := time.Since(start)
		if err != nil {
			return fmt.Errorf("%s: %w", step.title, err)
		}
		fmt.Fprintf(out, "%-32s %9.3f ms  %s\n", step.title, elapsed.Seconds()*1000, outcome)
	}
	stats := cache.Stats()
	fmt.Fprintf(out, "\n%d hits, %d misses\n", stats.Hits, stats.Misses)
	return nil
}
