package workload

import (
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
)

// A tracer counts how often pgx is asked to send each of some texts. It sits below the wrapper, so
// the hits do not rest on the cache's own word. Other texts, such as the cache's lookups, are not
// counted. It is safe for concurrent use, since the map never changes.
type tracer struct {
	counts map[string]*atomic.Int64
}

func newTracer(texts []string) *tracer {
	t := &tracer{counts: map[string]*atomic.Int64{}}
	for _, text := range texts {
		t.counts[text] = new(atomic.Int64)
	}
	return t
}

// count returns how often one of the tracer's texts has been sent.
func (t *tracer) count(text string) int64 { return t.counts[text].Load() }

// total returns how often any of them has been sent.
func (t *tracer) total() (sum int64) {
	for _, count := range t.counts {
		sum += count.Load()
	}
	return sum
}

// TraceQueryStart implements [pgx.QueryTracer].
func (t *tracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	if count, ok := t.counts[data.SQL]; ok {
		count.Add(1)
	}
	return ctx
}

// TraceQueryEnd implements [pgx.QueryTracer].
func (*tracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}
