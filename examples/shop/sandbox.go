package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/testserver"
)

// A sandbox is a schema that the demonstration may fill, and later removes.
type sandbox struct {
	config *pgx.ConnConfig // its search_path holds the schema alone
	schema string
	server *testserver.Postgres // nil if the server is the user's
}

// newSandbox creates a schema at databaseURL, or on a new server if that is empty.
func newSandbox(ctx context.Context, databaseURL string) (_ *sandbox, err error) {
	s := &sandbox{schema: "querycache_demo_" + strings.ToLower(rand.Text()[:8])}
	if databaseURL == "" {
		s.server, err = testserver.StartPostgres()
		if err != nil {
			return nil, err
		}
		databaseURL = s.server.DSN("postgres")
	}
	if err := s.createSchema(ctx, databaseURL); err != nil {
		if s.server != nil {
			return nil, errors.Join(err, s.server.Close())
		}
		return nil, fmt.Errorf("%w\ncorrect DATABASE_URL, or unset it to use a throwaway server", err)
	}
	return s, nil
}

func (s *sandbox) createSchema(ctx context.Context, databaseURL string) (err error) {
	s.config, err = pgx.ParseConfig(databaseURL)
	if err != nil {
		return err
	}
	s.config.RuntimeParams["search_path"] = s.schema
	return s.exec(ctx, "CREATE SCHEMA "+s.schema)
}

func (s *sandbox) describe() string {
	if s.server != nil {
		return "a throwaway PostgreSQL"
	}
	return "the server at DATABASE_URL"
}

// remove drops the schema, or the whole server if that is a throwaway one. It has a context of its
// own, so that it also works after an interrupt.
func (s *sandbox) remove() error {
	if s.server != nil {
		return s.server.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if err := s.exec(ctx, "DROP SCHEMA "+s.schema+" CASCADE"); err != nil {
		return fmt.Errorf("schema %s is left behind: %w", s.schema, err)
	}
	return nil
}

// exec runs a statement on a connection of its own, which no cache wraps.
func (s *sandbox) exec(ctx context.Context, statement string) error {
	conn, err := pgx.ConnectConfig(ctx, s.config)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, statement)
	return err
}
