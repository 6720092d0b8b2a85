package providertest

import (
	"sync"
	"testing"

	"github.com/querycache/querycache/providers"
)

// An entry is a [providers.Entry] that can be told from others.
type entry struct{ id int }

func (*entry) Size() int { return 64 }

// Memory tests a [providers.Memory]. Each call of open must return an empty one with room for
// a hundred small entries.
func Memory(t *testing.T, open func(*testing.T) providers.Memory) {
	t.Run("keeps, replaces and deletes", func(t *testing.T) {
		m := open(t)
		first, second := &entry{id: 1}, &entry{id: 2}
		want := func(when string, hash uint64, want providers.Entry) {
			t.Helper()
			got := m.Get(hash)
			if got != want {
				t.Errorf("%s: Get(%d) = %v, want %v", when, hash, got, want)
			}
		}
		want("at first", 1, nil)
		m.Set(1, first)
		m.Set(1<<40|1, second) // It differs from the first hash only in its high bits.
		want("after Set", 1, first)
		m.Set(1, second)
		want("after another Set", 1, second)
		m.Delete(1)
		m.Delete(2)
		want("after Delete", 1, nil)
		want("after deleting others", 1<<40|1, second)
	})
	t.Run("is safe for concurrent use", func(t *testing.T) {
		m := open(t)
		var workers sync.WaitGroup
		for range 8 {
			workers.Go(func() {
				for i := range 1000 {
					id := i % 50
					m.Set(uint64(id), &entry{id})
					if got, ok := m.Get(uint64(id)).(*entry); ok && got.id != id {
						t.Errorf("Get(%d) returned entry %d", id, got.id)
					}
					m.Delete(uint64(i % 7))
				}
			})
		}
		workers.Wait()
	})
}
