package consistency

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// This model is two shelves and up to four books. Its queries do not name the rows that they return,
// so the cache learns what an entry depends on only after the load, when a write may have come between.
const libraryTables = `
	CREATE TABLE shelves (id int PRIMARY KEY, n int);
	CREATE TABLE books (id int PRIMARY KEY, shelf int REFERENCES shelves, n int);
	INSERT INTO shelves VALUES (0, 0), (1, 0);
	INSERT INTO books VALUES (0, 0, 0), (1, 0, 0), (2, 1, 0)`

type library struct {
	shelves [2]int
	books   [4]book
}

type book struct {
	exists   bool
	shelf, n int
}

// A libraryOperation returns the state after it, and whether what it saw fits the state before.
type libraryOperation func(library) (library, bool)

var libraryModel = porcupine.Model{
	Init: func() any { return library{books: [4]book{{true, 0, 0}, {true, 0, 0}, {true, 1, 0}}} },
	Step: func(state, input, _ any) (bool, any) {
		next, fits := input.(libraryOperation)(state.(library))
		return fits, next
	},
}

// A libraryQuery takes 0 or 1 as its argument, and returns a row of three numbers for each book that it finds.
type libraryQuery struct {
	sql string
	row func(l library, id, argument int) (_ [3]int, found bool)
}

var (
	booksOnShelf = libraryQuery{
		`SELECT id, shelf, n FROM books WHERE shelf = $1 ORDER BY id`,
		func(l library, id, shelf int) ([3]int, bool) {
			return [3]int{id, shelf, l.books[id].n}, l.books[id].shelf == shelf
		},
	}
	shelfOfBook = libraryQuery{
		`SELECT b.n, b.shelf, s.n FROM books b JOIN shelves s ON s.id = b.shelf WHERE b.id = $1`,
		func(l library, id, wanted int) ([3]int, bool) {
			b := l.books[id]
			return [3]int{b.n, b.shelf, l.shelves[b.shelf]}, id == wanted
		},
	}
	booksWithShelf = libraryQuery{
		`SELECT b.id, b.n, s.n FROM shelves s JOIN books b ON b.shelf = s.id WHERE s.id = $1 ORDER BY b.id`,
		func(l library, id, shelf int) ([3]int, bool) {
			return [3]int{id, l.books[id].n, l.shelves[shelf]}, l.books[id].shelf == shelf
		},
	}
	libraryQueries = []libraryQuery{booksOnShelf, shelfOfBook, booksWithShelf}
)

func (q libraryQuery) answer(l library, argument int) (rows string) {
	for id, b := range l.books {
		row, found := q.row(l, id, argument)
		if b.exists && found {
			rows += fmt.Sprint(row)
		}
	}
	return rows
}

// A libraryWrite is a statement with its effect on the model.
type libraryWrite struct {
	sql   string
	args  []any
	apply func(l *library) (found bool)
}

// changeBook returns a write to a book, which finds no row if the book does not exist.
func changeBook(id int, change func(*book), sql string, args ...any) libraryWrite {
	return libraryWrite{sql, args, func(l *library) bool {
		if !l.books[id].exists {
			return false
		}
		change(&l.books[id])
		return true
	}}
}

func editBook(id, n int) libraryWrite {
	return changeBook(id, func(b *book) { b.n = n }, `UPDATE books SET n = $1 WHERE id = $2`, n, id)
}

func moveBook(id, shelf int) libraryWrite {
	return changeBook(id, func(b *book) { b.shelf = shelf }, `UPDATE books SET shelf = $1 WHERE id = $2`, shelf, id)
}

func deleteBook(id int) libraryWrite {
	return changeBook(id, func(b *book) { *b = book{} }, `DELETE FROM books WHERE id = $1`, id)
}

func insertBook(id, shelf, n int) libraryWrite {
	return libraryWrite{`INSERT INTO books VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, []any{id, shelf, n}, func(l *library) bool {
		if l.books[id].exists {
			return false
		}
		l.books[id] = book{true, shelf, n}
		return true
	}}
}

func editShelf(id, n int) libraryWrite {
	return libraryWrite{`UPDATE shelves SET n = $1 WHERE id = $2`, []any{n, id}, func(l *library) bool {
		l.shelves[id] = n
		return true
	}}
}

// A libraryHistory records operations of the libraryModel.
type libraryHistory struct{ history }

func (h *libraryHistory) read(ctx context.Context, q libraryQuery, argument int) {
	h.reads.Add(1)
	h.record(func() (any, error) {
		rows, err := h.pool.QueryContext(ctx, q.sql, argument)
		if err != nil {
			return nil, err
		}
		defer rows.Close()
		var saw string
		for rows.Next() {
			var row [3]int
			if err := rows.Scan(&row[0], &row[1], &row[2]); err != nil {
				return nil, err
			}
			saw += fmt.Sprint(row)
		}
		return libraryOperation(func(l library) (library, bool) { return l, q.answer(l, argument) == saw }), rows.Err()
	})
}

func (h *libraryHistory) write(w libraryWrite) {
	h.record(func() (any, error) {
		result, err := h.pool.Exec(w.sql, w.args...)
		if err != nil {
			return nil, err
		}
		affected, err := result.RowsAffected()
		return libraryOperation(func(l library) (library, bool) {
			if affected == 0 {
				// A write that finds no row changes nothing, and only what the cache answers is in question.
				return l, true
			}
			found := w.apply(&l)
			return l, found
		}), err
	})
}

// readEachWay reads from the database, and then from wherever the cache likes.
// Once the first has seen a write, the second must.
func (h *libraryHistory) readEachWay(q libraryQuery) {
	h.read(querycache.NotCacheable(h.t.Context()), q, 0)
	h.read(h.t.Context(), q, 0)
}

// writeDuringLoad commits a write after the server has answered a query, and before the cache has
// the rows. Neither a caller who comes during that load nor one who comes later may be given them.
func (h *libraryHistory) writeDuringLoad(q libraryQuery, w libraryWrite) {
	read := func() any { h.read(h.t.Context(), q, 0); return nil }
	harness.Must(h.t, h.pool.Cache.InvalidateTables(h.t.Context(), "books"))
	answered := h.pool.Tracer.HoldAfter(h.t, q.sql)
	first := harness.InBackground(h.t, read)
	answered.Await()
	h.write(w)
	second := harness.InBackground(h.t, read)
	// The second caller has this round trip in which to join the load. If it is late, less is tested.
	h.read(querycache.NotCacheable(h.t.Context()), q, 0)
	answered.Open()
	first()
	second()
	h.readEachWay(q)
}

// loadDuringWrite loads a query while a write is stopped before its commit, and reads it again while
// the write is stopped after it. The entry holds a row that was pending before the cache knew of it.
func (h *libraryHistory) loadDuringWrite(q libraryQuery, w libraryWrite) {
	harness.Must(h.t, h.pool.Cache.InvalidateTables(h.t.Context(), "books"))
	unsent, committed := h.pool.Tracer.HoldBefore(h.t, w.sql), h.pool.Tracer.HoldAfter(h.t, w.sql)
	done := harness.InBackground(h.t, func() any { h.write(w); return nil })
	for _, g := range []*harness.Gate{unsent, committed} {
		g.Await()
		h.readEachWay(q)
		g.Open()
	}
	done()
	h.readEachWay(q)
}

// unique returns a number that no other write stores.
func (h *libraryHistory) unique() int { return int(h.ticks.Add(1)) }

func (h *libraryHistory) runRandomClient(seed uint64, operations int) {
	random := rand.New(rand.NewPCG(seed, 0))
	for range operations {
		id, shelf, q := random.IntN(4), random.IntN(2), libraryQueries[random.IntN(len(libraryQueries))]
		switch roll := random.IntN(200); {
		case roll < 3:
			n := h.unique()
			writes := []libraryWrite{
				editBook(id, n), editBook(id, n), editShelf(shelf, n), moveBook(id, shelf),
				insertBook(id, shelf, n), insertBook(id, shelf, n), deleteBook(id),
			}
			h.write(writes[random.IntN(len(writes))])
		case roll < 8:
			h.read(querycache.NotCacheable(h.t.Context()), q, shelf)
		default:
			h.read(h.t.Context(), q, shelf)
		}
	}
}

func TestHistoryOfListsIsLinearizable(t *testing.T) {
	const clients, operations = 4, 1500
	h := &libraryHistory{history{t: t, pool: harness.NewDatabase(t, libraryTables).Wrapped(harness.CacheAll())}}
	h.pool.SetMaxIdleConns(clients)

	// Chance seldom puts a write inside a load, or a load inside a write, so gates do.
	var texts []string
	for _, q := range libraryQueries {
		texts = append(texts, q.sql)
		for _, race := range []func(libraryQuery, libraryWrite){h.writeDuringLoad, h.loadDuringWrite} {
			// These leave book 0 on shelf 0, where the next race needs it.
			for _, w := range []libraryWrite{
				editBook(0, h.unique()), editShelf(0, h.unique()), moveBook(0, 1), moveBook(0, 0), deleteBook(0), insertBook(0, 0, h.unique()),
			} {
				race(q, w)
			}
		}
	}

	var running sync.WaitGroup
	for seed := range uint64(clients) {
		running.Go(func() { h.runRandomClient(seed, operations) })
	}
	running.Wait()
	h.check(libraryModel, texts)
}
