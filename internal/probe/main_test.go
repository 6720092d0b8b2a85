package probe

import (
	"database/sql/driver"
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestMain(m *testing.M) {
	dbtest.Main(m, `
		CREATE ROLE alice;
		CREATE ROLE bob IN ROLE alice;
		CREATE SCHEMA "Café au lait";
		CREATE TABLE parent (id int);
		CREATE FUNCTION next_id() RETURNS int VOLATILE LANGUAGE sql AS 'SELECT 1';
		CREATE FUNCTION on_write() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
		REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC`)
}

func stateOf(t *testing.T, conn driver.Conn) *State {
	t.Helper()
	state, err := Session(t.Context(), conn)
	dbtest.NoError(t, err)
	return state
}
