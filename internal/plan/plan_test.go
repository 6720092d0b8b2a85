package plan

import (
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestAPlanIsReadOnlyIfItChangesNoTableSessionOrTransaction(t *testing.T) {
	planner, snapshot := NewPlanner(testConfig()), loadSnapshot(t)
	for sql, want := range map[string]struct {
		readOnly bool
		tables   []string
	}{
		"SELECT * FROM orders, audit":                 {true, []string{"public.audit", "public.orders"}},
		"INSERT INTO audit SELECT 'x' FROM orders":    {false, []string{"public.audit"}},
		"SELECT * FROM visits":                        {false, []string{"public.audit"}},
		"SELECT set_config('app.tenant', 'a', false)": {},
		"SELECT pg_advisory_lock(1)":                  {},
		"SET TIME ZONE 'UTC'":                         {},
		"PREPARE one AS SELECT 1":                     {},
		"DEALLOCATE ALL":                              {},
		"BEGIN":                                       {},
	} {
		p := planner.Plan(planner.Statement(sql), snapshot, onPath("public"))
		dbtest.Equal(t, sql+": ReadOnly", p.ReadOnly, want.readOnly)
		dbtest.Equal(t, sql+": Tables", p.Tables, want.tables)
	}
}
