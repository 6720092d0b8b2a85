package sqlwrap

import (
	"database/sql"
	"strings"
	"testing"
)

func TestAStatementIsPreparedAgainOnANewConnection(t *testing.T) {
	_, cache, old := newWrapped()
	statement, err := cache.open(t).PrepareContext(t.Context(), "UPDATE")
	must(t, err)
	replacement := &server{}
	cache.inner = oldConn{replacement}
	cache.generation++
	for i := range 2 {
		_, err = statement.ExecContext(t.Context(), i)
		must(t, err)
	}
	must(t, statement.Close())
	old.wantLog(t, "PrepareContext[UPDATE]")
	replacement.wantLog(t, "Prepare[UPDATE]", "Stmt.Exec[[0]]", "Stmt.Exec[[1]]", "Stmt.Close[]")
}

func TestANameIsNotDroppedForADriverThatTakesNone(t *testing.T) {
	old := &server{}
	_, err := (&fakeCache{inner: oldConn{old}}).open(t).ExecContext(t.Context(), "UPDATE", sql.Named("id", 1))
	if err == nil || !strings.Contains(err.Error(), "no named arguments") {
		t.Errorf("Exec = %v, want a refusal of the name", err)
	}
	old.wantLog(t, "Prepare[UPDATE]", "Stmt.Close[]")
}
