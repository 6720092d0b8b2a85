package integration

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// pgbench returns a command that runs on the site's database.
func (s *site) pgbench(args ...string) *exec.Cmd {
	s.t.Helper()
	path, err := exec.LookPath(filepath.Join(s.value(`SELECT setting FROM pg_config WHERE name = 'BINDIR'`), "pgbench"))
	if err != nil {
		if path, err = exec.LookPath("pgbench"); err != nil {
			s.t.Fatal("pgbench is neither beside the server nor on the PATH: install PostgreSQL's contrib package")
		}
	}
	return exec.CommandContext(s.t.Context(), path, append(args, s.server.DSN(s.name))...)
}

func runToEnd(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, output)
	}
	return nil
}

// hotAccounts is a pgbench script for the accounts that are read, which its own seldom picks.
const hotAccounts = `\set aid random(1, 1000)
UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid = :aid;
`

func TestFollowerUnderPgbench(t *testing.T) {
	s := parallelSite(t)
	must(t, runToEnd(s.pgbench("--initialize", "--init-steps=dtGp")))
	s.exec(`ALTER TABLE pgbench_history REPLICA IDENTITY FULL`,
		`ALTER PUBLICATION cached ADD TABLE pgbench_accounts, pgbench_branches, pgbench_tellers, pgbench_history`)
	i, _ := s.follow(s.config(ampleLag))

	queries := []string{
		`SELECT bbalance FROM pgbench_branches WHERE bid = 1`,
		`SELECT count(*) || ' ' || coalesce(sum(delta), 0) FROM pgbench_history`,
		`SELECT sum(tbalance - bbalance) FROM pgbench_tellers JOIN pgbench_branches USING (bid)`,
		`SELECT sum(abalance) FROM pgbench_accounts WHERE aid <= 1000`,
	}
	for n := 1; n <= 10; n++ {
		queries = append(queries, fmt.Sprint(`SELECT tbalance FROM pgbench_tellers WHERE tid = `, n))
	}
	for first := 1; first <= 1000; first += 10 {
		queries = append(queries, fmt.Sprintf(`SELECT sum(abalance) FROM pgbench_accounts WHERE aid IN (%d, %d, %d)`, first, first+1, first+2))
	}
	for _, query := range queries {
		i.probe(t, query).fills(s.value(query))
	}
	untouched := i.probe(t, `SELECT count(*) FROM t`) // not by row, where slots can collide
	untouched.fills("3")
	script := s.pgbench("--client=4", "--transactions=500", "--builtin=tpcb-like", "--file=-")
	script.Stdin = strings.NewReader(hotAccounts)
	done := make(chan error, 1)
	go func() { done <- runToEnd(script) }()
	for n := 0; len(done) == 0; n++ {
		i.probe(t, queries[n%len(queries)]).read()
	}
	must(t, <-done)

	s.catchUp(i)
	for _, query := range queries {
		i.probe(t, query).settles(s.value(query))
	}
	untouched.hits("3")
	i.wantNoReport(t)
}
