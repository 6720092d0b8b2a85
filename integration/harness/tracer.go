package harness

import (
	"context"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
)

// A Tracer counts the statements that pgx is asked to run, and can stop them
// at gates. It does not see the wrapper's own lookups, which go through pgconn.
// The zero value is ready, and it is safe for concurrent use.
type Tracer struct {
	mu     sync.Mutex
	counts map[string]int
	sum    int
	traps  []trap
}

// A trap sends one statement through a gate.
type trap struct {
	text     string
	answered bool // whether it springs after the server's answer, or before sending
	gate     *Gate
}

// Count returns how often exactly this text has reached the server.
func (tr *Tracer) Count(query string) int {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.counts[query]
}

// Total returns how many statements have reached the server.
func (tr *Tracer) Total() int {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.sum
}

// HoldBefore stops the next statement that contains text just before pgx sends it.
func (tr *Tracer) HoldBefore(t testing.TB, text string) *Gate {
	return tr.arm(trap{text: text, gate: NewGate(t)})
}

// HoldAfter stops the next statement that contains text once the server has
// finished it, before pgx tells its caller so. Tx.Commit sends "commit".
func (tr *Tracer) HoldAfter(t testing.TB, text string) *Gate {
	return tr.arm(trap{text: text, answered: true, gate: NewGate(t)})
}

func (tr *Tracer) arm(trap trap) *Gate {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.traps = append(tr.traps, trap)
	return trap.gate
}

// spring removes the first trap that fits and returns its gate, or nil.
func (tr *Tracer) spring(query string, answered bool) *Gate {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	for i, trap := range tr.traps {
		if trap.answered == answered && strings.Contains(query, trap.text) {
			tr.traps = append(tr.traps[:i], tr.traps[i+1:]...)
			return trap.gate
		}
	}
	return nil
}

// holdIfTrapped waits at the gate of the first trap that fits, if there is one.
func (tr *Tracer) holdIfTrapped(query string, answered bool) {
	gate := tr.spring(query, answered)
	if gate != nil {
		gate.Pass()
	}
}

func (tr *Tracer) record(query string) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if tr.counts == nil {
		tr.counts = map[string]int{}
	}
	tr.counts[query]++
	tr.sum++
}

type tracedQueryKey struct{}

// TraceQueryStart implements [pgx.QueryTracer].
func (tr *Tracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	tr.record(data.SQL)
	tr.holdIfTrapped(data.SQL, false)
	return context.WithValue(ctx, tracedQueryKey{}, data.SQL)
}

// TraceQueryEnd implements [pgx.QueryTracer].
func (tr *Tracer) TraceQueryEnd(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryEndData) {
	query, _ := ctx.Value(tracedQueryKey{}).(string)
	tr.holdIfTrapped(query, true)
}
