// Package tiers gets or loads the result for a key. [Tiers.Get] is where a hit is decided. It tries
//
//  1. memory (memory.go);
//  2. a flight, which is a load of the same key that another caller has under way (flight.go, wait.go);
//  3. the shared tier (shared.go);
//  4. the [Source], which is the database (lead.go).
//
// An entry is served if three things hold. The instance is in step: it has heard of what others have
// written, as far as it has promised to. The entry is current: none of its dependencies has been
// bumped since its stamp, or is pending. And it is fresh: its lifetime is not over. validity.go has
// the first two, and entry.go the third. failsafe.go serves entries that are current and not fresh
// during an outage, and background.go and schedule.go reload entries that nobody is waiting for.
//
// A Tiers owns the entries, the flights and the background loads of one cache. It reads the versions,
// and bumps them only through Config.Mismatch. It knows nothing of SQL, connections or drivers: a key
// is bytes, a result is a [result.Rows], and all else is behind the Source.
package tiers
