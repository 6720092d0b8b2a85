package clients

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"
	"gorm.io/gorm/logger"

	"github.com/querycache/querycache/integration/harness"
)

// Author and Book are the models of GORM, bun and sqlx.
type Author struct {
	ID    int64 `bun:",pk,autoincrement"`
	Name  string
	Books []Book `bun:"rel:has-many,join:id=author_id"`
}

type Book struct {
	ID       int64 `bun:",pk,autoincrement"`
	AuthorID int64 `db:"author_id"`
	Title    string
	Author   *Author `bun:"rel:belongs-to,join:author_id=id"`
}

type gormClient struct{ db *gorm.DB }

func (c gormClient) name(ctx context.Context, id int64) (string, error) {
	author, err := gorm.G[Author](c.db).Where("id = ?", id).First(ctx)
	return author.Name, err
}

func (c gormClient) titles(ctx context.Context, ids ...int64) (titles []string, err error) {
	var books []Book
	err = c.db.WithContext(ctx).InnerJoins("Author").Where("author_id IN ?", ids).Order("books.id").Find(&books).Error
	return titlesIn(books), err
}

func titlesIn(books []Book) (titles []string) {
	for _, book := range books {
		titles = append(titles, book.Title)
	}
	return titles
}

func (c gormClient) addBook(ctx context.Context, authorID int64, title string) (int64, error) {
	book := Book{AuthorID: authorID, Title: title}
	err := c.db.WithContext(ctx).Create(&book).Error
	return book.ID, err
}

func (c gormClient) rename(ctx context.Context, id int64, name string, beforeCommit func() error) error {
	return c.db.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
		if err := tx.Model(&Author{ID: id}).Update("name", name).Error; err != nil {
			return err
		}
		return beforeCommit()
	})
}

func (c gormClient) upsertAuthor(ctx context.Context, id int64, name string) error {
	return c.db.WithContext(ctx).Clauses(clause.OnConflict{UpdateAll: true}).Create(&Author{ID: id, Name: name}).Error
}

func (c gormClient) deleteAuthor(ctx context.Context, id int64) error {
	return c.db.WithContext(ctx).Delete(&Author{}, id).Error
}

func openGORM(t *testing.T, db *sql.DB, config gorm.Config) *gorm.DB {
	t.Helper()
	config.Logger = logger.Discard
	orm, err := gorm.Open(postgres.New(postgres.Config{Conn: db}), &config)
	harness.Must(t, err)
	return orm
}

func inGORMModes(t *testing.T, test func(*testing.T, *shop, *gorm.DB)) {
	for name, config := range map[string]gorm.Config{
		"default":                {},
		"PrepareStmt":            {PrepareStmt: true},
		"SkipDefaultTransaction": {SkipDefaultTransaction: true},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			test(t, s, openGORM(t, s.wrapped(), config))
		})
	}
}

func TestGORM(t *testing.T) {
	inGORMModes(t, func(_ *testing.T, s *shop, orm *gorm.DB) { checkEveryday(s, gormClient{orm}) })
}

type Post struct {
	gorm.Model
	Title  string
	Labels []Label `gorm:"many2many:post_labels"`
}

type Label struct {
	ID   uint
	Name string `gorm:"uniqueIndex"`
}

func TestGORMAssociationsAndSoftDelete(t *testing.T) {
	inGORMModes(t, func(t *testing.T, s *shop, orm *gorm.DB) {
		harness.Must(t, orm.AutoMigrate(&Post{}))
		migrated := s.cache.Stats().FullInvalidations
		labels := func(ctx context.Context) (any, error) {
			var post Post
			err := orm.WithContext(ctx).Preload("Labels").First(&post).Error
			return post.Labels, err
		}
		count := func(ctx context.Context) (any, error) { return gorm.G[Post](orm).Count(ctx, "*") }

		post := Post{Title: "first", Labels: []Label{{Name: "go"}}}
		harness.Must(t, orm.Create(&post).Error)
		s.missesThenHits(labels, "[{1 go}]")
		harness.Must(t, orm.Model(&post).Association("Labels").Replace(&Label{Name: "sql"}))
		s.missesThenHits(labels, "[{2 sql}]")

		harness.Must(t, orm.CreateInBatches(make([]Post, 250), 100).Error)
		s.missesThenHits(count, "251")
		harness.Must(t, orm.Delete(&post).Error)
		s.missesThenHits(count, "250")

		// A nested transaction is a savepoint.
		errUndo := errors.New("undo")
		harness.Must(t, orm.Transaction(func(tx *gorm.DB) error {
			var locked Post
			if err := tx.Clauses(clause.Locking{Strength: "UPDATE"}).First(&locked).Error; err != nil {
				return err
			}
			err := tx.Transaction(func(tx *gorm.DB) error {
				return errors.Join(errUndo, tx.Where("true").Delete(&Post{}).Error)
			})
			if !errors.Is(err, errUndo) {
				return fmt.Errorf("the nested transaction gave %w", err)
			}
			return tx.Delete(&locked).Error
		}))
		s.missesThenHits(count, "249")
		s.wantFullInvalidations(migrated)
	})
}

// The same table, before and after a release.
type (
	oldNote struct {
		ID   uint
		Text string
	}
	newNote struct {
		ID        uint
		Text      string `gorm:"size:100;index"`
		Stars     int    `gorm:"default:5"`
		UpdatedAt time.Time
	}
)

func (oldNote) TableName() string { return "notes" }
func (newNote) TableName() string { return "notes" }

func TestGORMAutoMigrateWithAWarmCache(t *testing.T) {
	inGORMModes(t, func(t *testing.T, s *shop, orm *gorm.DB) {
		harness.Must(t, orm.AutoMigrate(&oldNote{}))
		harness.Must(t, orm.Create(&oldNote{Text: "hello"}).Error)
		note := func(ctx context.Context) (any, error) {
			n, err := gorm.G[newNote](orm).First(ctx)
			return fmt.Sprint(n.Text, " ", n.Stars), err
		}
		s.missesThenHits(note, "hello 0")

		// This warms what the migrator itself reads, and changes nothing.
		before := s.cache.Stats().FullInvalidations
		harness.Must(t, orm.AutoMigrate(&oldNote{}))
		s.hits(note, "hello 0")
		s.wantFullInvalidations(before)

		harness.Must(t, orm.AutoMigrate(&newNote{}))
		// The server may refuse a SELECT * that was prepared before its columns changed. A new
		// pool on the same cache has no such statement.
		orm = openGORM(t, s.wrapped(), gorm.Config{PrepareStmt: orm.PrepareStmt})
		s.missesThenHits(note, "hello 5")
		harness.Must(t, orm.AutoMigrate(&newNote{}))
		s.hits(note, "hello 5")
	})
}

func TestGORMAfterAutoMigrateAnswersAsWithoutTheCache(t *testing.T) {
	inGORMModes(t, func(t *testing.T, _ *shop, cached *gorm.DB) {
		answers := func(orm *gorm.DB) (all []string) {
			harness.Must(t, orm.AutoMigrate(&oldNote{}))
			harness.Must(t, orm.Create(&oldNote{Text: "hello"}).Error)
			for i := range 5 {
				if i == 2 {
					harness.Must(t, orm.AutoMigrate(&newNote{}))
				}
				n, err := gorm.G[newNote](orm).First(t.Context())
				all = append(all, fmt.Sprintln(n.Text, n.Stars, err))
			}
			return all
		}
		bare := openGORM(t, newShop(t).bare, gorm.Config{PrepareStmt: cached.PrepareStmt})
		if got, want := answers(cached), answers(bare); !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
