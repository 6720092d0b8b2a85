package clients

import (
	"database/sql"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

func TestPqWriteOfNoRows(t *testing.T) {
	t.Parallel()
	s := newShop(t)
	db := s.wrap(s.pq(s.DSN()))
	author := value(db, firstName)
	s.missesThenHits(author, "Austen")

	// lib/pq speaks the simple protocol without arguments, and the extended one with them.
	harness.MustExec(t, db, `UPDATE authors SET name = 'new' WHERE length(name) > 99`)
	harness.MustExec(t, db, `UPDATE authors SET name = 'new' WHERE length(name) > $1`, 99)
	tx := harness.Begin(t, db)
	harness.MustExec(t, tx, `UPDATE authors SET name = 'new' WHERE length(name) > $1`, 99)
	harness.Must(t, tx.Commit())
	s.hits(author, "Austen")

	// The driver reports the rows of the last statement alone.
	harness.MustExec(t, db, `UPDATE authors SET name = 'first'; UPDATE authors SET name = 'second' WHERE false`)
	s.missesThenHits(author, "first")

	// A query without RETURNING gives no rows, however many it has written.
	mustRead(t, dump(db, `UPDATE authors SET name = $1`, "queried"))
	s.missesThenHits(author, "queried")
	s.wantNoFallbacks()
}

// lib/pq gives a uuid as bytes of text, which must be taken for the same key as a string argument.
func TestPqListHoldsUUIDKeys(t *testing.T) {
	t.Parallel()
	const held, other = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "b0eebc99-9c0b-4ef8-bb6d-6bb9bd380a22"
	s := newShop(t)
	harness.MustExec(t, s.bare, `CREATE TABLE reviews (id uuid PRIMARY KEY, stars int, words text);
		INSERT INTO reviews VALUES ('`+held+`', 5, ''), ('`+other+`', 1, '')`)
	bare := s.open(s.pq(s.DSN()))
	db := s.wrap(s.pq(s.DSN()))

	// The driver asks for a uuid in binary if the query has arguments, and as text if not.
	for query, args := range map[string][]any{
		`SELECT id, words FROM reviews WHERE stars > 3`:  nil,
		`SELECT id, words FROM reviews WHERE stars > $1`: {3},
	} {
		best := func(db *sql.DB) read { return dump(db, query, args...) }
		s.missesThenHits(best(db), mustRead(t, best(bare)))
		harness.MustExec(t, db, `UPDATE reviews SET words = words || '!' WHERE id = $1`, other)
		s.hits(best(db), mustRead(t, best(bare)))
		for _, spelling := range []any{held, []byte(held), "A0EEBC999C0B4EF8BB6D6BB9BD380A11"} {
			harness.MustExec(t, db, `UPDATE reviews SET words = words || '!' WHERE id = $1`, spelling)
			s.missesThenHits(best(db), mustRead(t, best(bare)))
		}
	}
	s.wantNoFallbacks()
}
