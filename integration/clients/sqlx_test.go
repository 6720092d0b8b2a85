package clients

import (
	"context"
	"testing"

	"github.com/jmoiron/sqlx"
)

type sqlxClient struct{ db *sqlx.DB }

func (c sqlxClient) name(ctx context.Context, id int64) (string, error) {
	var author Author
	err := c.db.GetContext(ctx, &author, `SELECT * FROM authors WHERE id = $1`, id)
	return author.Name, err
}

func (c sqlxClient) titles(ctx context.Context, ids ...int64) ([]string, error) {
	query, args, err := sqlx.In(`SELECT b.* FROM books b JOIN authors a ON a.id = b.author_id WHERE a.id IN (?) ORDER BY b.id`, ids)
	if err != nil {
		return nil, err
	}
	var books []Book
	err = c.db.SelectContext(ctx, &books, c.db.Rebind(query), args...)
	return titlesIn(books), err
}

func (c sqlxClient) addBook(ctx context.Context, authorID int64, title string) (id int64, err error) {
	stmt, err := c.db.PrepareNamedContext(ctx, `INSERT INTO books (author_id, title) VALUES (:author_id, :title) RETURNING id`)
	if err != nil {
		return 0, err
	}
	defer stmt.Close()
	err = stmt.GetContext(ctx, &id, Book{AuthorID: authorID, Title: title})
	return id, err
}

func (c sqlxClient) rename(ctx context.Context, id int64, name string, beforeCommit func() error) error {
	tx, err := c.db.BeginTxx(ctx, nil)
	if err != nil {
		return err
	}
	_, err = tx.NamedExecContext(ctx, `UPDATE authors SET name = :name WHERE id = :id`, Author{ID: id, Name: name})
	return finish(tx, err, beforeCommit)
}

func (c sqlxClient) upsertAuthor(ctx context.Context, id int64, name string) error {
	_, err := c.db.NamedExecContext(ctx, `INSERT INTO authors (id, name) VALUES (:id, :name)
		ON CONFLICT (id) DO UPDATE SET name = excluded.name`, []Author{{ID: id, Name: name}})
	return err
}

func (c sqlxClient) deleteAuthor(ctx context.Context, id int64) error {
	_, err := c.db.NamedExecContext(ctx, `DELETE FROM authors WHERE id = :id`, map[string]any{"id": id})
	return err
}

func TestSqlx(t *testing.T) {
	s := newShop(t)
	checkEveryday(s, sqlxClient{sqlx.NewDb(s.wrapped(), "pgx")})
}
