// Package backend is all that the cache knows of particular database/sql drivers: pgx's stdlib,
// lib/pq, and wrappers such as otelsql. Any other driver works too. It is assumed to change the
// session when it connects and to keep statements prepared, but not to change it in ResetSession.
//
//   - query.go runs the cache's own lookups on a driver's connection.
//   - errors.go and outcome.go say what a driver's errors mean.
//   - inspect.go and traits.go find out what hooks it has, and what it keeps prepared.
//   - decoding.go describes how it turns values into Go's.
//   - own.go and context.go keep it from holding up the cache, and the cache from holding up the user.
//
// The package holds no state, and imports nothing of the project's. It is the only one that reads
// the unexported fields of drivers.
package backend
