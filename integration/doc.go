// Package integration holds the tests of querycache against real servers, in a package for each
// subject. It is a module of its own, so that what the tests depend on stays out of users' go.sum.
//
//	harness      what the tests are written with; start here
//	driver       a wrapped pool behaves as the bare driver does
//	connections  hooks, poolers, limits, hardened servers and standbys
//	catalog      the tables behind a statement, sessions, and outside DDL
//	consistency  commits, invalidation by row and by hand, linearizability
//	options      policies, lifetimes, fail-safe, background loads and events
//	scenarios    SQL scripts, written and random, with and without the cache
//	redis        several instances, strict mode, faults, and the soak test
//	walfollow    following the write-ahead log
//	clients      GORM, sqlx, ent, bun, sqlc, lib/pq, otelsql and PgBouncer
//	compat       this version beside the released ones
//	install      getting the module as a user would
//	workload     hits on the SQL of whole applications, beside their ceiling
//	mutants      the command behind "make mutants"
//	bench        the command behind "make bench"
package integration
