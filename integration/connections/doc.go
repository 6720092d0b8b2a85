// Package connections tests the cache on awkward connections: pools with hooks, poolers, connection
// limits, hardened servers, standbys and failovers.
package connections
