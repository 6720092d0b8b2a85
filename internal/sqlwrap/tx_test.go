package sqlwrap

import (
	"database/sql/driver"
	"errors"
	"testing"
)

func TestARefusedCommitRollsBack(t *testing.T) {
	c, cache, server := newWrapped()
	cache.refusal = errors.New("the shared tier is away")
	tx, err := c.BeginTx(t.Context(), driver.TxOptions{Isolation: 6, ReadOnly: true})
	must(t, err)
	if err := tx.Commit(); !errors.Is(err, cache.refusal) {
		t.Errorf("Commit gave %v, want the refusal", err)
	}
	server.wantLog(t, "BeginTx[{6 true}]", "Rollback[]")
}

func TestOptionsAreRefusedIfTheDriverWouldIgnoreThem(t *testing.T) {
	c, cache, server := newWrapped()
	cache.inner = oldConn{server}
	_, err := c.BeginTx(t.Context(), driver.TxOptions{ReadOnly: true})
	const want = "querycache: the wrapped driver takes no transaction options: begin without them"
	if err == nil || err.Error() != want {
		t.Errorf("BeginTx gave %v, want %s", err, want)
	}
	server.wantLog(t)
}
