package clients

import (
	"context"
	"database/sql"
	"testing"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/clients/sqlcdb"
	"github.com/querycache/querycache/integration/harness"
)

type sqlcClient struct {
	db      *sql.DB
	queries *sqlcdb.Queries
}

func (c sqlcClient) name(ctx context.Context, id int64) (string, error) {
	author, err := c.queries.GetAuthor(ctx, id)
	return author.Name, err
}

func (c sqlcClient) titles(ctx context.Context, ids ...int64) ([]string, error) {
	return c.queries.ListTitles(ctx, ids)
}

func (c sqlcClient) addBook(ctx context.Context, authorID int64, title string) (int64, error) {
	book, err := c.queries.CreateBook(ctx, sqlcdb.CreateBookParams{AuthorID: authorID, Title: title})
	return book.ID, err
}

func (c sqlcClient) rename(ctx context.Context, id int64, name string, beforeCommit func() error) error {
	tx, err := c.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	return finish(tx, c.queries.WithTx(tx).RenameAuthor(ctx, sqlcdb.RenameAuthorParams{ID: id, Name: name}), beforeCommit)
}

func (c sqlcClient) upsertAuthor(ctx context.Context, id int64, name string) error {
	return c.queries.UpsertAuthor(ctx, sqlcdb.UpsertAuthorParams{ID: id, Name: name})
}

func (c sqlcClient) deleteAuthor(ctx context.Context, id int64) error {
	return c.queries.DeleteAuthor(ctx, id)
}

func TestSqlc(t *testing.T) {
	s := newShop(t)
	db := s.wrapped()
	checkEveryday(s, sqlcClient{db, sqlcdb.New(db)})
}

func TestSqlcPrepared(t *testing.T) {
	s := newShop(t)
	db := s.wrapped()
	queries, err := sqlcdb.Prepare(t.Context(), db)
	harness.Must(t, err)
	defer queries.Close()
	checkEveryday(s, sqlcClient{db, queries})
}

func TestSqlcKeepsADirectiveInsideAQuery(t *testing.T) {
	s := newShopWith(t, querycache.Config{})
	db := s.wrapped()
	c := sqlcClient{db, sqlcdb.New(db)}
	s.missesThenHits(func(ctx context.Context) (any, error) { return c.queries.CountBooks(ctx) }, "2")
	s.expect(querycache.EventBypassed, nameOf(c, 1), "Austen")
}
