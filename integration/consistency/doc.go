// Package consistency tests that no read is stale in one process: around commits, by row, after
// invalidation by hand, and in a history that is checked for linearizability.
package consistency
