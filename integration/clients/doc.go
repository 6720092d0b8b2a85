// Package clients tests the cache with the ORMs, drivers and poolers of docs/clients.md.
// It is a package of its own so that the other tests do not link them.
package clients
