package probe

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"

	"github.com/querycache/querycache/internal/backend"
)

// A Recipe says how to make another connection's session the same as one that is known.
type Recipe struct {
	// ID is the same for equal recipes.
	ID            string
	names, values []string
}

// NewRecipe returns the recipe of a session, with those of its queried settings that a query reads.
func NewRecipe(state *State, queried []Setting) Recipe {
	var r Recipe
	for _, setting := range queried {
		if setting.Exists {
			r.names = append(r.names, setting.Name)
			r.values = append(r.values, setting.Value)
		}
	}
	r.ID = fmt.Sprintf("%x %q %q", state.Digest, r.names, r.values)
	r.names = slices.Concat(r.names, keyed)
	r.values = slices.Concat(r.values, state.settings)
	return r
}

// Apply sets the settings that differ. The caller must probe to see whether that was enough.
func (r *Recipe) Apply(ctx context.Context, conn driver.Conn) error {
	present, err := Settings(ctx, conn, r.names)
	if err != nil {
		return err
	}
	roleWasReset := false
	for i, setting := range present {
		// A probe gives the empty string for a keyed setting that this server does not have.
		missingInBoth := !setting.Exists && r.values[i] == "" && IsKeyed(setting.Name)
		same := setting.Exists && setting.Value == r.values[i] || missingInBoth
		if setting.Name == "role" && roleWasReset {
			same = false
		}
		if same {
			continue
		}
		set := fmt.Sprintf("SELECT pg_catalog.set_config(%s, %s, false)", backend.Literal(setting.Name), backend.Literal(r.values[i]))
		if _, err := backend.Query(ctx, conn, set); err != nil {
			return err
		}
		if setting.Name == "session_authorization" {
			roleWasReset = true
		}
	}
	return nil
}
