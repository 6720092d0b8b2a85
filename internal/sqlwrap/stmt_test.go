package sqlwrap

import "testing"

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
