package probe

import (
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestSettingsTellsAMissingSettingFromAnEmptyOne(t *testing.T) {
	conn := dbtest.Connect(t, "SET app.empty = ''", "SET app.tenant = '=a'")
	settings, err := Settings(t.Context(), conn, []string{"app.missing", "app.empty", "app.tenant"})
	dbtest.NoError(t, err)
	dbtest.Equal(t, "settings", settings, []Setting{
		{Name: "app.missing"},
		{Name: "app.empty", Exists: true},
		{Name: "app.tenant", Value: "=a", Exists: true},
	})
}
