package walfollow

import (
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/internal/analysis"
)

// PublicationSQL returns the statement that makes a publication of these tables, which are named as
// SQL spells them, or of all tables if none is given. It is for their owner to run.
//
// Once a table is published, PostgreSQL refuses its UPDATEs and DELETEs unless it has a primary
// key or another replica identity. The statement begins with a comment that says so.
func PublicationSQL(publication string, tables ...string) (string, error) {
	if publication == "" {
		return "", errors.New("querycache: walfollow: the publication needs a name")
	}
	var quoted []string
	for _, spelled := range tables {
		name, err := analysis.ParseName(spelled)
		if err != nil {
			return "", fmt.Errorf("querycache: walfollow: %w", err)
		}
		identifier := pgx.Identifier{name.Schema, name.Name}
		if name.Schema == "" {
			identifier = pgx.Identifier{name.Name}
		}
		quoted = append(quoted, identifier.Sanitize())
	}
	published := "ALL TABLES"
	if len(quoted) > 0 {
		published = "TABLE " + strings.Join(quoted, ", ")
	}
	return "-- UPDATE and DELETE fail on a published table that has no primary key or other replica identity.\n" +
		"CREATE PUBLICATION " + pgx.Identifier{publication}.Sanitize() + " FOR " + published + ";", nil
}
