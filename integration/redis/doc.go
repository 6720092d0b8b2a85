// Package redis tests instances that share a Redis: tiers, the bound on staleness, strict mode,
// faults, Cluster and Sentinel. It also holds the soak test.
package redis
