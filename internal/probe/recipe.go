package probe

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"strings"

	"github.com/querycache/querycache/internal/backend"
)

// A Recipe says how to make another connection's session the same as one that is known.
type Recipe struct {
	// ID is the same for equal recipes.
	ID            string
	names, values []string
}

// Recipe returns the recipe of the session, with some of its unkeyed settings.
func (s *State) Recipe(unkeyed []string, extra map[string]string) Recipe {
	var r Recipe
	for _, name := range unkeyed {
		if value, exists := strings.CutPrefix(extra[name], "="); exists {
			r.names, r.values = append(r.names, name), append(r.values, value)
		}
	}
	r.ID = fmt.Sprintf("%x %q %q", s.Digest, r.names, r.values)
	r.names, r.values = slices.Concat(r.names, keyed), slices.Concat(r.values, s.settings)
	return r
}

// Apply sets the settings that differ. The caller must probe to see whether that was enough.
func (r *Recipe) Apply(ctx context.Context, conn driver.Conn) error {
	present, err := Settings(ctx, conn, r.names)
	for i := 0; i < len(present) && err == nil; i++ {
		// Setting session_authorization resets the role, which comes after it.
		absent := present[i] == "" && r.values[i] == "" && slices.Contains(keyed, r.names[i])
		if present[i] != "="+r.values[i] && !absent || r.names[i] == "role" && present[i-1] != "="+r.values[i-1] {
			_, err = backend.Query(ctx, conn, fmt.Sprintf("SELECT pg_catalog.set_config(%s, %s, false)", backend.Literal(r.names[i]), backend.Literal(r.values[i])))
		}
	}
	return err
}
