package clients

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// A client does a library's everyday work in the way of one package.
type client interface {
	name(ctx context.Context, authorID int64) (string, error)
	// titles reads both tables.
	titles(ctx context.Context, authorIDs ...int64) ([]string, error)
	addBook(ctx context.Context, authorID int64, title string) (bookID int64, err error)
	// rename works in a transaction, which it rolls back if beforeCommit fails.
	rename(ctx context.Context, authorID int64, name string, beforeCommit func() error) error
	upsertAuthor(ctx context.Context, authorID int64, name string) error
	deleteAuthor(ctx context.Context, authorID int64) error
}

func nameOf(c client, authorID int64) read {
	return func(ctx context.Context) (any, error) { return c.name(ctx, authorID) }
}

func titlesOf(c client, authorIDs ...int64) read {
	return func(ctx context.Context) (any, error) { return c.titles(ctx, authorIDs...) }
}

// checkEveryday is the test that every client must pass.
func checkEveryday(s *shop, c client) {
	t, ctx := s.T, s.T.Context()
	first, second, titles := nameOf(c, 1), nameOf(c, 2), titlesOf(c, 1, 2)
	s.missesThenHits(first, "Austen")
	s.missesThenHits(second, "Borges")
	s.missesThenHits(titles, "[Emma Ficciones]")

	// A change that the cache cannot see shows that a hit does not come from the server.
	harness.MustExec(t, s.bare, `UPDATE authors SET name = 'J. L. Borges' WHERE id = 2`)
	s.hits(second, "Borges")
	harness.Must(t, s.cache.InvalidateTables(ctx, "authors"))
	s.missesThenHits(second, "J. L. Borges")
	s.missesThenHits(first, "Austen")

	id, err := c.addBook(ctx, 1, "Persuasion")
	if err != nil || id != 3 {
		t.Fatalf("adding a book gave ID %d, %v; want 3", id, err)
	}
	s.missesThenHits(titles, "[Emma Ficciones Persuasion]")
	s.hits(first, "Austen")

	errUndo := errors.New("undo")
	if err := c.rename(ctx, 1, "Nobody", func() error { return errUndo }); !errors.Is(err, errUndo) {
		t.Fatalf("the rolled back transaction gave %v", err)
	}
	s.hits(first, "Austen")

	harness.Must(t, c.rename(ctx, 1, "Jane Austen", func() error {
		s.hits(first, "Austen")
		return nil
	}))
	s.missesThenHits(first, "Jane Austen")
	s.hits(second, "J. L. Borges") // the UPDATE named another row

	harness.Must(t, c.upsertAuthor(ctx, 1, "J. Austen"))
	s.missesThenHits(first, "J. Austen")

	s.missesThenHits(titlesOf(c, 2), "[Ficciones]")
	harness.Must(t, c.deleteAuthor(ctx, 2))
	if got, err := c.titles(ctx, 2); err != nil || len(got) != 0 {
		t.Fatalf("a deleted author has titles %q, %v", got, err)
	}
	s.missesThenHits(titles, "[Emma Persuasion]")
	s.wantNoFallbacks()
}

// finish ends a transaction whose work gave err.
func finish(tx interface {
	Commit() error
	Rollback() error
}, err error, beforeCommit func() error) error {
	if err == nil {
		err = beforeCommit()
	}
	if err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

// plainClient uses database/sql alone, for the tests of what lies under it.
type plainClient struct{ db *sql.DB }

func (c plainClient) name(ctx context.Context, id int64) (name string, err error) {
	err = c.db.QueryRowContext(ctx, `SELECT name FROM authors WHERE id = $1`, id).Scan(&name)
	return name, err
}

func (c plainClient) titles(ctx context.Context, ids ...int64) (titles []string, err error) {
	rows, err := c.db.QueryContext(ctx, `SELECT b.title FROM books b JOIN authors a ON a.id = b.author_id
		WHERE a.id IN ($1, $2) ORDER BY b.id`, ids[0], ids[len(ids)-1])
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for rows.Next() {
		var title string
		if err := rows.Scan(&title); err != nil {
			return nil, err
		}
		titles = append(titles, title)
	}
	return titles, rows.Err()
}

func (c plainClient) addBook(ctx context.Context, authorID int64, title string) (id int64, err error) {
	err = c.db.QueryRowContext(ctx, `INSERT INTO books (author_id, title) VALUES ($1, $2) RETURNING id`, authorID, title).Scan(&id)
	return id, err
}

func (c plainClient) rename(ctx context.Context, id int64, name string, beforeCommit func() error) error {
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, `UPDATE authors SET name = $1 WHERE id = $2`, name, id)
	return finish(tx, err, beforeCommit)
}

func (c plainClient) upsertAuthor(ctx context.Context, id int64, name string) error {
	_, err := c.db.ExecContext(ctx, `INSERT INTO authors VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET name = excluded.name`, id, name)
	return err
}

func (c plainClient) deleteAuthor(ctx context.Context, id int64) error {
	_, err := c.db.ExecContext(ctx, `DELETE FROM authors WHERE id = $1`, id)
	return err
}

func TestPgx(t *testing.T) {
	s := newShop(t)
	checkEveryday(s, plainClient{s.wrapped()})
}
