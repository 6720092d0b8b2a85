// Package catalog says what the names in a statement are, and so what it reads and writes.
// It reads PostgreSQL's catalog with an ordinary role's rights and takes no lock on any table
// of the user's.
//
// Its rule is that in doubt a read is not cached and a write invalidates more. Where a name may stand
// for several objects, all of them count.
//
// # The snapshot
//
// A [Snapshot] is one database's relations, functions, types and roles at one moment (snapshot.go,
// objects.go). It is loaded in one transaction (load.go, load_steps.go) and does not change afterwards.
// Its fingerprint is a sum that the server computes, to tell cheaply whether it is still right
// (fingerprint.go).
//
// # Resolving
//
// [Snapshot.Resolve] takes the facts that package analysis has found in a statement, and the [Names] of
// a session. It returns [Effects]: the slots that the result depends on, and those that the statement
// invalidates. It does no I/O. When there is no current snapshot, [Guess] and [WithoutCatalog] stand in.
//
// A write may fire a trigger, which calls a function, which reads a view. So the work is one recursive
// walk, by a resolver that lives for one call. Its methods are grouped by what they follow:
//
//	resolver.go         a statement, any set of facts, and the name of a relation
//	resolver_reads.go   views, children and policies
//	resolver_writes.go  updatable views, defaults, rules, triggers, children and foreign keys
//	resolver_calls.go   functions and operators, with builtin.go for those that have no body to read
//	resolver_types.go   casts and domains
//	resolver_temps.go   temporary relations that are created or dropped
//
// What the walk finds goes into smaller types, which own their state and never call back into it:
//
//	readSet, writeSet   the tables, their slots and their footprints (readset.go, writeset.go)
//	columnChanges       what triggers and generated columns add to a write (columnchanges.go)
//	verdict             why it is not cached, or invalidates everything (verdict.go)
//	sessionEffects      what it does to settings and temporary relations (change.go)
//	bindingSet          what the server settles when it prepares it (binding.go)
//	typeInference       what types its expressions may have (inference.go)
//
// Package footprint narrows the effects to columns and rows ([Narrow]). schema.go describes relations to it.
// [Snapshot.Cover] and [Snapshot.Logged] are for writes that do not come as statements.
//
// # The monitor
//
// A [Monitor] keeps a snapshot current (monitor.go). It hands one out only while the Schema slot has not
// been bumped since the snapshot was checked, and it polls for changes made outside the cache
// (refresh.go). It owns the package's only goroutine and its only connection (link.go).
//
// # Imports
//
// The package reads the table of versions but never bumps a slot: it returns slots, and reports
// changes through callbacks. It reaches the server only through packages backend and probe, and knows
// nothing of entries, stores or the user's connections.
package catalog
