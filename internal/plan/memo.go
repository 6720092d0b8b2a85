package plan

import (
	"hash/maphash"

	"github.com/querycache/querycache/providers"
	"github.com/querycache/querycache/providers/memstore"
)

// A memo is a map that is bounded in bytes, and keeps the values most likely to be asked for again.
// It is safe for concurrent use.
type memo[K comparable, V providers.Entry] struct {
	seed  maphash.Seed
	store *memstore.Store
}

// An item carries its key, since the store knows only the key's hash.
type item[K comparable, V providers.Entry] struct {
	key   K
	value V
}

func (i *item[K, V]) Size() int { return 32 + i.value.Size() }

func newMemo[K comparable, V providers.Entry](maxBytes int64) memo[K, V] {
	return memo[K, V]{seed: maphash.MakeSeed(), store: memstore.New(maxBytes)}
}

func (m memo[K, V]) get(key K) (value V, found bool) {
	kept, ok := m.store.Get(maphash.Comparable(m.seed, key)).(*item[K, V])
	if !ok || kept.key != key {
		return value, false
	}
	return kept.value, true
}

func (m memo[K, V]) set(key K, value V) {
	m.store.Set(maphash.Comparable(m.seed, key), &item[K, V]{key: key, value: value})
}
