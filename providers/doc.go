// Package providers defines the tiers in which a cache keeps its entries: [Memory] inside the
// process, and [Shared] between instances. Package memstore and package redisstore implement them,
// and package providertest checks other implementations.
//
// The package holds only contracts and the values that pass through them. It has no state, and
// imports only the standard library.
package providers
