package clients

import (
	"context"
	"testing"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"
	"entgo.io/ent/dialect/sql/sqlgraph"
	"entgo.io/ent/schema/field"
)

// entClient calls ent's driver, builders and graph layer, as ent's generated code does.
type entClient struct{ driver *entsql.Driver }

var entBuilder = entsql.Dialect(dialect.Postgres)

func (c entClient) strings(ctx context.Context, selector *entsql.Selector) (found []string, err error) {
	query, args := selector.Query()
	var rows entsql.Rows
	if err := c.driver.Query(ctx, query, args, &rows); err != nil {
		return nil, err
	}
	defer rows.Close()
	err = entsql.ScanSlice(rows, &found)
	return found, err
}

func (c entClient) name(ctx context.Context, id int64) (string, error) {
	authors := entBuilder.Table("authors")
	names, err := c.strings(ctx, entBuilder.Select(authors.C("name")).From(authors).Where(entsql.EQ(authors.C("id"), id)).Limit(2))
	if len(names) != 1 {
		return "", err
	}
	return names[0], err
}

func (c entClient) titles(ctx context.Context, ids ...int64) ([]string, error) {
	books := entBuilder.Table("books")
	selector := entBuilder.Select(books.C("title")).From(books).OrderBy(books.C("id"))
	toAuthor := sqlgraph.NewStep(sqlgraph.From("books", "id"), sqlgraph.To("authors", "id"), sqlgraph.Edge(sqlgraph.M2O, true, "books", "author_id"))
	sqlgraph.HasNeighborsWith(selector, toAuthor, entsql.FieldIn("id", ids...))
	return c.strings(ctx, selector)
}

func (c entClient) addBook(ctx context.Context, authorID int64, title string) (int64, error) {
	spec := sqlgraph.NewCreateSpec("books", sqlgraph.NewFieldSpec("id", field.TypeInt64))
	spec.SetField("author_id", field.TypeInt64, authorID)
	spec.SetField("title", field.TypeString, title)
	err := sqlgraph.CreateNode(ctx, c.driver, spec)
	id, _ := spec.ID.Value.(int64)
	return id, err
}

func (c entClient) rename(ctx context.Context, id int64, name string, beforeCommit func() error) error {
	tx, err := c.driver.Tx(ctx)
	if err != nil {
		return err
	}
	query, args := entBuilder.Update("authors").Set("name", name).Where(entsql.EQ("id", id)).Query()
	return finish(tx, tx.Exec(ctx, query, args, nil), beforeCommit)
}

func (c entClient) upsertAuthor(ctx context.Context, id int64, name string) error {
	query, args := entBuilder.Insert("authors").Columns("id", "name").Values(id, name).
		OnConflict(entsql.ConflictColumns("id"), entsql.ResolveWithNewValues()).Query()
	return c.driver.Exec(ctx, query, args, nil)
}

func (c entClient) deleteAuthor(ctx context.Context, id int64) error {
	spec := sqlgraph.NewDeleteSpec("authors", sqlgraph.NewFieldSpec("id", field.TypeInt64))
	spec.Predicate = entsql.FieldEQ("id", id)
	_, err := sqlgraph.DeleteNodes(ctx, c.driver, spec)
	return err
}

func TestEnt(t *testing.T) {
	s := newShop(t)
	checkEveryday(s, entClient{entsql.OpenDB(dialect.Postgres, s.wrapped())})
}

// WithVar sends SET before each statement, and RESET after it.
func TestEntSessionVariablesKeepTenantsApart(t *testing.T) {
	s := newShop(t)
	c := entClient{entsql.OpenDB(dialect.Postgres, s.wrapped())}
	booksOf := func(author string) read {
		return func(ctx context.Context) (any, error) {
			own := entsql.ExprP(`author_id = current_setting('app.author')::bigint`)
			return c.strings(entsql.WithVar(ctx, "app.author", author), entBuilder.Select("title").From(entBuilder.Table("books")).Where(own))
		}
	}
	s.missesThenHits(booksOf("1"), "[Emma]")
	s.missesThenHits(booksOf("2"), "[Ficciones]")
	s.hits(booksOf("1"), "[Emma]")
	s.wantNoFallbacks()
}
