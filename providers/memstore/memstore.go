// Package memstore is the default memory tier.
package memstore

import (
	"github.com/maypok86/otter/v2"

	"github.com/querycache/querycache/internal/bounded"
	"github.com/querycache/querycache/providers"
)

// A Store is a [providers.Memory] that keeps the entries most likely to be used again.
type Store struct {
	entries *otter.Cache[uint64, providers.Entry]
}

// New returns a Store whose entries take at most about maxBytes.
func New(maxBytes int64) *Store {
	return &Store{bounded.New[uint64, providers.Entry](maxBytes)}
}

// Get implements [providers.Memory].
func (s *Store) Get(hash uint64) providers.Entry {
	entry, _ := s.entries.GetIfPresent(hash)
	return entry
}

// Set implements [providers.Memory].
func (s *Store) Set(hash uint64, entry providers.Entry) { s.entries.Set(hash, entry) }

// Delete implements [providers.Memory].
func (s *Store) Delete(hash uint64) { s.entries.Invalidate(hash) }
