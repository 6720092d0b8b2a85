package clients

import (
	"context"
	"database/sql"
	"testing"

	"gorm.io/gorm"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

// throughPooler opens a pool whose connections, and the catalog's, share one server process.
func (s *shop) throughPooler(parameters string) *sql.DB {
	return s.wrap(s.pgx(pooler.DSN(s.Name) + parameters))
}

// execMode makes pgx name no prepared statement, which PgBouncer before 1.21 cannot follow.
const execMode = "&default_query_exec_mode=exec"

func TestPgBouncer(t *testing.T) {
	for _, mode := range []string{"exec", "simple_protocol", "cache_describe"} {
		t.Run(mode, func(t *testing.T) {
			s := newShop(t)
			checkEveryday(s, plainClient{s.throughPooler("&default_query_exec_mode=" + mode)})
		})
	}
	t.Run("GORM", func(t *testing.T) {
		s := newShop(t)
		checkEveryday(s, gormClient{openGORM(t, s.throughPooler(execMode), gorm.Config{})})
	})
	t.Run("pq", func(t *testing.T) {
		s := newShop(t)
		checkEveryday(s, plainClient{s.wrap(s.pq(pooler.DSN(s.Name) + "&binary_parameters=yes"))})
	})
}

func TestPgBouncerMigration(t *testing.T) {
	s := newShop(t)
	db := s.throughPooler(execMode)
	author := value(db, `SELECT a::text FROM authors a WHERE id = 1`)
	s.missesThenHits(author, "(1,Austen)")

	harness.MustExec(t, db, `ALTER TABLE authors ADD COLUMN books int DEFAULT 1;
		CREATE FUNCTION count_book() RETURNS trigger LANGUAGE plpgsql AS
			$$ BEGIN UPDATE authors SET books = books + 1 WHERE id = NEW.author_id; RETURN NULL; END $$;
		CREATE TRIGGER count_book AFTER INSERT ON books FOR EACH ROW EXECUTE FUNCTION count_book()`)
	s.missesThenHits(author, "(1,Austen,1)")

	// Only a catalog that was read again, through the pooler, knows of the trigger.
	before := s.cache.Stats().FullInvalidations
	harness.MustExec(t, db, `INSERT INTO books (author_id, title) VALUES (1, 'Persuasion')`)
	s.missesThenHits(author, "(1,Austen,2)")
	s.wantFullInvalidations(before)
}

// PgBouncer gives each client its own time zone on the process that they share.
func TestPgBouncerKeepsTimeZonesApart(t *testing.T) {
	s := newShop(t)
	const query = `SELECT to_char(to_timestamp(id), 'HH24') FROM authors WHERE id = 1`
	utc := value(s.throughPooler(execMode), query)
	tokyo := value(s.throughPooler(execMode+"&timezone=Asia/Tokyo"), query)
	s.missesThenHits(tokyo, "09")
	s.missesThenHits(utc, "00")
	s.hits(tokyo, "09")
	s.wantNoFallbacks()
}

func TestPgBouncerKeepsLocalSettingsApart(t *testing.T) {
	s := newShopWith(t, querycache.Config{Policy: querycache.CacheAll(querycache.InTransactions(true))})
	db := s.throughPooler(execMode)
	for range 2 {
		for author, want := range map[string]string{"1": "Emma", "2": "Ficciones"} {
			got, err := titleAs(t.Context(), db, author)
			if err != nil || got != want {
				t.Errorf("author %s got %v, %v; want %s", author, got, err, want)
			}
		}
	}
	s.missesThenHits(value(db, `SELECT count(*) FROM books WHERE author_id::text = current_setting('app.author', true)`), "0")
	s.wantNoFallbacks()
}

func titleAs(ctx context.Context, db *sql.DB, author string) (any, error) {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	var title any
	_, err = tx.ExecContext(ctx, `SELECT set_config('app.author', $1, true)`, author)
	if err == nil {
		title, err = value(tx, `SELECT title FROM books WHERE author_id::text = current_setting('app.author', true)`)(ctx)
	}
	return title, finish(tx, err, func() error { return nil })
}
