package clients

import (
	"context"
	"testing"

	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"

	"github.com/querycache/querycache/integration/harness"
)

// bunClient sends no arguments: bun writes them into the SQL.
type bunClient struct{ db *bun.DB }

func (c bunClient) name(ctx context.Context, id int64) (string, error) {
	author := Author{ID: id}
	err := c.db.NewSelect().Model(&author).WherePK().Scan(ctx)
	return author.Name, err
}

func (c bunClient) titles(ctx context.Context, ids ...int64) ([]string, error) {
	var books []Book
	err := c.db.NewSelect().Model(&books).Relation("Author").Where("author.id IN (?)", bun.List(ids)).Order("book.id").Scan(ctx)
	return titlesIn(books), err
}

func (c bunClient) addBook(ctx context.Context, authorID int64, title string) (int64, error) {
	book := Book{AuthorID: authorID, Title: title}
	_, err := c.db.NewInsert().Model(&book).Exec(ctx)
	return book.ID, err
}

func (c bunClient) rename(ctx context.Context, id int64, name string, beforeCommit func() error) error {
	return c.db.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) error {
		if _, err := tx.NewUpdate().Model(&Author{ID: id, Name: name}).WherePK().Exec(ctx); err != nil {
			return err
		}
		return beforeCommit()
	})
}

func (c bunClient) upsertAuthor(ctx context.Context, id int64, name string) error {
	_, err := c.db.NewInsert().Model(&Author{ID: id, Name: name}).On("CONFLICT (id) DO UPDATE").Set("name = EXCLUDED.name").Exec(ctx)
	return err
}

func (c bunClient) deleteAuthor(ctx context.Context, id int64) error {
	_, err := c.db.NewDelete().Model(&Author{ID: id}).WherePK().Exec(ctx)
	return err
}

func TestBun(t *testing.T) {
	s := newShop(t)
	checkEveryday(s, bunClient{bun.NewDB(s.wrapped(), pgdialect.New())})
}

func TestBunBulkWrites(t *testing.T) {
	s := newShop(t)
	db := bun.NewDB(s.wrapped(), pgdialect.New())
	count := func(title string) read {
		return func(ctx context.Context) (any, error) {
			return db.NewSelect().Model((*Book)(nil)).Where("title = ?", title).Count(ctx)
		}
	}
	const awkward = `it's a \ "draft"; --`
	s.missesThenHits(count(awkward), "0")

	books := make([]Book, 10_000)
	for i := range books {
		books[i] = Book{AuthorID: 1, Title: awkward}
	}
	_, err := db.NewInsert().Model(&books).Exec(t.Context())
	harness.Must(t, err)
	s.missesThenHits(count(awkward), "10000")

	for i := range books {
		books[i].Title = "final"
	}
	_, err = db.NewUpdate().Model(&books).Column("title").Bulk().Exec(t.Context())
	harness.Must(t, err)
	s.missesThenHits(count(awkward), "0")
	s.wantNoFallbacks()
}
