package providers

// An Entry is a cached result. A Memory keeps it as it is and never looks inside.
type Entry interface {
	// Size estimates the bytes of heap that the entry takes.
	Size() int
}

// Memory is the tier inside the process. It only stores: the cache checks an entry's key,
// lifetime and freshness itself, so a Memory may drop any entry at any time.
// It must be safe for concurrent use, and must bound its own size.
type Memory interface {
	// Get returns the entry last set under hash, or nil.
	Get(hash uint64) Entry
	// Set stores an entry in place of any other under hash.
	Set(hash uint64, entry Entry)
	// Delete drops the entry under hash, if there is one.
	Delete(hash uint64)
}
