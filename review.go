package querycache

import (
	"context"
	"crypto/sha256"
	"sync"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/version"
)

// A statement that runs without a catalog is judged by its text: a plain read invalidates nothing,
// and anything else invalidates every entry. But a view can hide a write, and a function or a trigger
// can change the schema. So once its transaction is over and there is a catalog, it is looked at again.

// maxUnplanned bounds the statements that wait for that. Past it, everything is invalidated then.
const maxUnplanned = 1024

// unplanned is a set of such statements. The zero set is empty.
type unplanned struct {
	byKey    map[unplannedKey]*catalog.Names
	overflow bool
}

type unplannedKey struct {
	statement    *analysis.Statement
	names        [sha256.Size]byte
	takenForRead bool
}

func (u *unplanned) add(key unplannedKey, names *catalog.Names) {
	if u.byKey == nil {
		u.byKey = map[unplannedKey]*catalog.Names{}
	}
	if _, known := u.byKey[key]; !known && len(u.byKey) >= maxUnplanned {
		u.overflow = true
		return
	}
	u.byKey[key] = names
}

// reviews are a connector's statements that wait for a catalog.
type reviews struct {
	mu      sync.Mutex
	waiting unplanned
}

// review adds statements to those that wait, and goes through them all if there is a catalog.
func (k *connector) review(ctx context.Context, more unplanned) {
	r := &k.reviews
	r.mu.Lock()
	for key, names := range more.byKey {
		r.waiting.add(key, names)
	}
	r.waiting.overflow = r.waiting.overflow || more.overflow
	snapshot := k.catalog.Current()
	var due unplanned
	if snapshot != nil {
		due, r.waiting = r.waiting, unplanned{}
	}
	r.mu.Unlock()

	wrote, didAnything := due.overflow, false
	for key, names := range due.byKey {
		effects := snapshot.Resolve(key.statement, names, k.cache.declarations)
		wrote = wrote || key.takenForRead && len(effects.Writes) > 0
		didAnything = didAnything || effects.Everything != "" && !effects.Missing
	}
	switch {
	case didAnything:
		k.cache.invalidate(ctx, version.Everything(), nil, causeReview)
	case wrote:
		k.cache.invalidate(ctx, []version.Slot{version.All}, nil, causeReview)
	}
}
