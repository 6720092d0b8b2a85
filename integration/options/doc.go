// Package options tests each option of docs/options.md: policies, lifetimes, fail-safe, timeouts,
// background loads, events and statistics.
package options
