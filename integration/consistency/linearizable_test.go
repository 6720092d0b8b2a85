package consistency

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// notLinearizable starts the failure that TestPendingMarkIsNeeded looks for.
const notLinearizable = "the history is not linearizable"

// The model is two registers, each the only row of a table.
const registerTables = `CREATE TABLE r0 AS SELECT 0 AS n; CREATE TABLE r1 AS SELECT 0 AS n`

// registers holds a value for each register, or untouched.
type registers [2]int

const untouched = -1

// An access is an operation of the model: it atomically finds the values in
// saw and stores those in wrote.
type access struct {
	saw, wrote registers
}

var nothing = registers{untouched, untouched}

var registerModel = porcupine.Model{
	Init: func() any { return registers{} },
	Step: func(state, input, _ any) (bool, any) {
		now, op := state.(registers), input.(access)
		for i := range now {
			if op.saw[i] != untouched && op.saw[i] != now[i] {
				return false, state
			}
			if op.wrote[i] != untouched {
				now[i] = op.wrote[i]
			}
		}
		return true, now
	},
}

// A history runs operations on a pool and records them. It is safe for
// concurrent use.
type history struct {
	t    *testing.T
	pool *harness.Pool

	ticks atomic.Int64 // orders calls and returns, and makes written values unique
	reads atomic.Int64

	mu  sync.Mutex
	ops []porcupine.Operation
}

func (h *history) record(do func() (any, error)) {
	call := h.ticks.Add(1)
	op, err := do()
	ret := h.ticks.Add(1)
	if err != nil {
		h.t.Error(err)
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, porcupine.Operation{Input: op, Call: call, Return: ret})
}

// check wants the history to fit the model, and most reads of the queries to have been hits.
func (h *history) check(model porcupine.Model, queries []string) {
	t := h.t
	t.Helper()
	if result := porcupine.CheckOperationsTimeout(model, h.ops, harness.LongTimeout); result == porcupine.Illegal {
		t.Fatalf("%s (%d operations)", notLinearizable, len(h.ops))
	} else if result != porcupine.Ok {
		t.Fatalf("Porcupine did not finish checking %d operations", len(h.ops))
	}

	reads, asked := int(h.reads.Load()), 0
	for _, query := range queries {
		asked += h.pool.Tracer.Count(query)
	}
	t.Logf("%d operations, %d reads, %d hits", len(h.ops), reads, reads-asked)
	if asked*2 >= reads {
		t.Errorf("%d of %d reads reached the server, want most to be hits", asked, reads)
	}
}

// registerReads are the queries that read r0, r1 and both.
var registerReads = []string{
	`SELECT n, -1 FROM r0`,
	`SELECT -1, n FROM r1`,
	`SELECT r0.n, r1.n FROM r0, r1`,
}

func (h *history) read(ctx context.Context, query string) {
	h.reads.Add(1)
	h.record(func() (any, error) {
		op := access{wrote: nothing}
		err := h.pool.QueryRowContext(ctx, query).Scan(&op.saw[0], &op.saw[1])
		return op, err
	})
}

func (h *history) write(style harness.WriteStyle, register int) {
	op := access{saw: nothing, wrote: nothing}
	op.wrote[register] = int(h.ticks.Add(1))
	h.record(func() (any, error) {
		return op, style(h.t.Context(), h.pool, fmt.Sprintf(`UPDATE r%d SET n = %d`, register, op.wrote[register]))
	})
}

// transact writes both registers in a transaction, reads its own writes, and
// commits or rolls back.
func (h *history) transact(commit bool) {
	value := int(h.ticks.Add(1))
	h.record(func() (any, error) {
		tx, err := h.pool.Begin()
		if err != nil {
			return access{}, err
		}
		_, err0 := tx.Exec(`UPDATE r0 SET n = $1`, value)
		_, err1 := tx.Exec(`UPDATE r1 SET n = $1`, value)
		var own registers
		h.reads.Add(1)
		err = errors.Join(err0, err1, tx.QueryRow(registerReads[2]).Scan(&own[0], &own[1]))
		if own != (registers{value, value}) {
			err = errors.Join(err, fmt.Errorf("a transaction wrote %d and read %v", value, own))
		}
		if err != nil || !commit {
			return access{saw: nothing, wrote: nothing}, errors.Join(err, tx.Rollback())
		}
		return access{saw: nothing, wrote: own}, tx.Commit()
	})
}

// readEachWay reads from the database, and then from wherever the cache likes.
// Once the first has seen a write, the others must.
func (h *history) readEachWay() {
	h.read(querycache.NotCacheable(h.t.Context()), registerReads[2])
	for _, query := range registerReads {
		h.read(h.t.Context(), query)
	}
}

// readAround reads while a write is stopped at each edge of its commit, which
// is the statement that contains the given text.
func (h *history) readAround(commit string, write func()) {
	h.readEachWay()
	unsent, committed := h.pool.Tracer.HoldBefore(h.t, commit), h.pool.Tracer.HoldAfter(h.t, commit)
	done := harness.InBackground(h.t, func() any { write(); return nil })
	for _, g := range []*harness.Gate{unsent, committed} {
		g.Await()
		h.readEachWay()
		g.Open()
	}
	done()
	h.readEachWay()
}

func (h *history) runRandomClient(seed uint64, operations int) {
	random := rand.New(rand.NewPCG(seed, 0))
	styles := slices.Sorted(maps.Keys(harness.WriteStyles))
	for range operations {
		switch roll := random.IntN(400); {
		case roll < 4:
			h.write(harness.WriteStyles[styles[random.IntN(len(styles))]], random.IntN(2))
		case roll < 6:
			h.transact(roll == 4)
		case roll < 16:
			h.read(querycache.NotCacheable(h.t.Context()), registerReads[2])
		default:
			h.read(h.t.Context(), registerReads[random.IntN(len(registerReads))])
		}
	}
}

func TestHistoryIsLinearizable(t *testing.T) {
	const clients, operations = 4, 1500
	h := &history{t: t, pool: harness.NewDatabase(t, registerTables).Wrapped(harness.CacheAll())}
	h.pool.SetMaxIdleConns(clients)

	// Chance seldom puts a read between a commit and its return, so gates do.
	h.readAround("UPDATE", func() { h.write(harness.WriteStyles["Exec"], 0) })
	h.readAround("UPDATE", func() { h.write(harness.WriteStyles["Query"], 1) })
	h.readAround("commit", func() { h.write(harness.WriteStyles["plain SQL"], 0) })
	h.readAround("commit", func() { h.transact(true) })

	var running sync.WaitGroup
	for seed := range uint64(clients) {
		running.Go(func() { h.runRandomClient(seed, operations) })
	}
	running.Wait()

	h.check(registerModel, registerReads)
}
