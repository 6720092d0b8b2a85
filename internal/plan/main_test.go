package plan

import (
	"testing"
	"time"

	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/version"
)

func TestMain(m *testing.M) {
	dbtest.Main(m, `
		CREATE TABLE orders (id int PRIMARY KEY, total int);
		CREATE TABLE audit (note text);
		CREATE SCHEMA app;
		CREATE TABLE app.orders (id int PRIMARY KEY, total int);
		CREATE FUNCTION log_visit() RETURNS int LANGUAGE sql AS $$INSERT INTO public.audit VALUES ('visit') RETURNING 1$$;
		CREATE VIEW visits AS SELECT log_visit()`)
}

// testConfig has a policy that allows everything.
func testConfig() Config {
	return Config{
		MaxBytes: 8 << 20,
		Events:   event.NewReporter(nil, false),
		Skip:     func(string) bool { return false },
		Rule:     func(*catalog.Effects, *catalog.Snapshot) Ruling { return Ruling{} },
	}
}

// loadSnapshot reads the server's catalog as it is now.
func loadSnapshot(t *testing.T) *catalog.Snapshot {
	t.Helper()
	nothing := func() {}
	monitor := catalog.NewMonitor(catalog.MonitorConfig{
		Connect:  dbtest.Connector().Connect,
		Versions: version.NewTable(1 << 20),
		Interval: time.Hour,
		Changed:  nothing,
		Loaded:   nothing,
		Checked:  nothing,
		Failed:   func(error) {}, // Await returns the same error.
	})
	defer monitor.Close()
	snapshot, err := monitor.Await(t.Context())
	dbtest.NoError(t, err)
	return snapshot
}

// onPath returns a session whose search path is known.
func onPath(schemas ...string) Session {
	const exact = true
	return Session{Names: catalog.NewNames(append([]string{"pg_catalog"}, schemas...), exact, nil)}
}
