package request

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/querycache/querycache/internal/commit"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/plan"
	"github.com/querycache/querycache/internal/workers"
)

// Env is what the requests of one cache work with.
type Env struct {
	Planner     *plan.Planner
	Invalidator *commit.Invalidator
	Events      *event.Reporter
	Workers     *workers.Group
	// ForBackground returns the context that a caller's query keeps when it runs in the background.
	ForBackground func(context.Context) context.Context

	// These are the fields of the public Config.
	PerTable                                 bool
	MaxEntryBytes                            int
	CatalogWait, SchemaInterval, CommitGrace time.Duration
	Hash                                     func(key []byte) uint64

	// CachesInTransactions reports that a query has been given InTransactions, or that all are.
	// Until then, nothing is asked of the server for the sake of queries in transactions.
	CachesInTransactions atomic.Bool
	// keyChecksSkipped reports that some session has turned the checks of foreign keys off. From then on,
	// a row may be inserted after those that refer to it.
	keyChecksSkipped atomic.Bool
}
