// Package clients tests the cache with the ORMs, drivers and poolers of docs/clients.md.
// It is apart from its parent so that the other tests do not link them.
package clients
