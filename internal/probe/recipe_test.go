package probe

import (
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestARecipeGivesAnotherConnectionTheSameSession(t *testing.T) {
	names := []string{"app.tenant", "app.missing"}
	for name, test := range map[string]struct{ original, other string }{
		"keyed settings":                {original: "SET TIME ZONE 'Asia/Tokyo'; SET search_path = pg_catalog; SET ROLE alice"},
		"an empty setting":              {original: "SET app.tenant = ''"},
		"a value that needs quoting":    {original: `SET app.tenant = 'it''s \ é'`, other: "SET standard_conforming_strings = off"},
		"settings left from earlier":    {other: "SET TIME ZONE 'Asia/Tokyo'; SET ROLE alice"},
		"a role that a new user resets": {original: "SET SESSION AUTHORIZATION bob; SET ROLE alice", other: "SET ROLE alice"},
	} {
		t.Run(name, func(t *testing.T) {
			original, other := dbtest.Connect(t, test.original), dbtest.Connect(t, test.other)
			state := stateOf(t, original)
			unkeyed, err := Settings(t.Context(), original, names)
			dbtest.NoError(t, err)

			recipe := NewRecipe(state, unkeyed)
			dbtest.NoError(t, recipe.Apply(t.Context(), other))

			copied, err := Settings(t.Context(), other, names)
			dbtest.NoError(t, err)
			dbtest.Equal(t, "unkeyed settings", copied, unkeyed)
			dbtest.Equal(t, "Digest", stateOf(t, other).Digest, state.Digest)
		})
	}
}
