package probe

import (
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestATemporaryObjectsKindSaysHowFarItCanReach(t *testing.T) {
	const trigger = "; CREATE TRIGGER w BEFORE INSERT ON x FOR EACH ROW EXECUTE FUNCTION on_write()"
	type temps = map[string]TempKind
	for sql, want := range map[string]struct {
		temps temps
		child bool
	}{
		"CREATE TEMP TABLE x (id int PRIMARY KEY)":                        {temps: temps{"x": Plain}},
		"CREATE TEMP TABLE x (id int DEFAULT next_id())":                  {temps: temps{"x": Linked}},
		"CREATE TEMP TABLE x ()" + trigger:                                {temps: temps{"x": Linked}},
		"CREATE TEMP VIEW x AS TABLE parent":                              {temps: temps{"x": Linked}},
		"CREATE TEMP VIEW x AS SELECT next_id()":                          {temps: temps{"x": Active}},
		"CREATE TEMP VIEW x AS SELECT 1; CREATE TEMP VIEW y AS TABLE x":   {temps: temps{"x": Linked, "y": Active}},
		"CREATE TEMP TABLE x (); ALTER TABLE x ENABLE ROW LEVEL SECURITY": {temps: temps{"x": Active}},
		"CREATE TYPE pg_temp.x AS ENUM ()":                                {temps: temps{TempType("x"): Active}},
		"CREATE TEMP TABLE x (); CREATE TEMP TABLE y () INHERITS (x)":     {temps: temps{"x": Linked, "y": Linked}},
		"CREATE TEMP TABLE x () INHERITS (parent)":                        {temps: temps{"x": Linked}, child: true},
		"CREATE TEMP TABLE x () INHERITS (parent)" + trigger:              {temps: temps{"x": TriggeredChild}, child: true},
		"CREATE TEMP TABLE x (); DROP TABLE x":                            {temps: temps{}},
		`CREATE TEMP TABLE "é" (); SET client_encoding = LATIN1`:          {temps: temps{"é": Plain}},
	} {
		state := stateOf(t, dbtest.Connect(t, sql))
		dbtest.Equal(t, sql+": Temps", state.Temps, want.temps)
		dbtest.Equal(t, sql+": TempChild", state.TempChild, want.child)
	}
}
