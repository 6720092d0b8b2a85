package testserver

import (
	"context"
	"fmt"
	"time"
)

// await calls check until it succeeds. After startTimeout it gives up, and returns the last error.
func await(what string, check func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), startTimeout)
	defer cancel()
	for {
		err := check(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("testserver: gave up waiting until %s: %w", what, err)
		case <-time.After(4 * pollInterval):
		}
	}
}
