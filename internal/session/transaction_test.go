package session

import (
	"io"
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
	"github.com/querycache/querycache/internal/probe"
)

func TestWithoutAReporterTheStatusFollowsTheStatements(t *testing.T) {
	for name, test := range map[string]struct {
		sql    string
		err    error
		status Status
		ended  bool
	}{
		"a commit":                     {"COMMIT", nil, Idle, true},
		"a rollback":                   {"ROLLBACK", nil, Idle, true},
		"a chained commit":             {"COMMIT AND CHAIN", nil, Open, true},
		"a rollback to a savepoint":    {"ROLLBACK TO s", nil, Open, false},
		"another statement that fails": {"SET work_mem = 1", errRefused, Open, false},
		"a commit that is refused":     {"COMMIT", errRefused, Idle, true},
		"a commit without an answer":   {"COMMIT", io.EOF, Unsure, false},
		"a text that fails somewhere":  {"SET work_mem = 1; COMMIT", errRefused, Unsure, false},
		"a text that begins another":   {"COMMIT; BEGIN", nil, Open, false},
		"a text that cannot be parsed": {"COMMIT in some new way", nil, Unsure, false},
	} {
		f := newFixture(t)
		f.run("BEGIN")
		dbtest.Equal(t, name+": ended", f.follow(test.sql, test.err), test.ended)
		dbtest.Equal(t, name+": Status", f.Transaction.Status(), test.status)
		dbtest.Equal(t, name+": MayBeOpen", f.Transaction.MayBeOpen(), test.status != Idle)
	}
}

func TestAReporterIsBelievedOverTheStatements(t *testing.T) {
	f, reporter := newFixture(t), new(fakeReporter)
	f.Transaction = NewTransaction(reporter)
	for status, want := range map[byte]Status{'I': Idle, 'T': Open, 'E': Open} {
		reporter.status = status
		dbtest.Equal(t, "Status at "+string(status), f.Transaction.Status(), want)
		dbtest.Equal(t, "Followed at "+string(status), f.Transaction.Followed(), Idle)
	}

	reporter.status = 'I'
	dbtest.Equal(t, "a failed text ended the work", f.follow("COMMIT; SET work_mem = 1", errRefused), true)
	reporter.status = 'T'
	dbtest.Equal(t, "a statement in a transaction begun unseen ended the work", f.follow("SET work_mem = 1", nil), false)
}

func TestOnlyASoundReadCommittedTransactionSeesCommittedRows(t *testing.T) {
	const readCommitted = "read committed"
	open := fakeReporter{status: 'T'}
	for name, test := range map[string]struct {
		defaultIsolation string
		statements       []string
		reporter         fakeReporter
		want             bool
	}{
		"by default":                 {readCommitted, []string{"BEGIN"}, open, true},
		"on request":                 {"serializable", []string{"BEGIN ISOLATION LEVEL READ COMMITTED"}, open, true},
		"another default":            {"serializable", []string{"BEGIN"}, open, false},
		"another level":              {readCommitted, []string{"BEGIN ISOLATION LEVEL REPEATABLE READ"}, open, false},
		"a default in doubt":         {readCommitted, []string{"RESET ALL", "BEGIN"}, open, false},
		"a second BEGIN":             {readCommitted, []string{"BEGIN ISOLATION LEVEL SERIALIZABLE", "BEGIN"}, open, false},
		"a BEGIN among others":       {readCommitted, []string{"BEGIN; SET work_mem = 1"}, open, false},
		"a transaction that failed":  {readCommitted, []string{"BEGIN"}, fakeReporter{status: 'E'}, false},
		"a connection that was lost": {readCommitted, []string{"BEGIN"}, fakeReporter{status: 'T', closed: true}, false},
	} {
		f := newFixture(t)
		f.changeSetting(func(s *probe.State) { s.Isolation = test.defaultIsolation })
		f.Transaction = NewTransaction(&test.reporter)
		f.run(test.statements...)
		dbtest.Equal(t, name, f.Transaction.SeesCommittedRows(), test.want)
	}

	f := newFixture(t)
	f.run("BEGIN")
	dbtest.Equal(t, "a driver that does not report", f.Transaction.SeesCommittedRows(), false)
}
