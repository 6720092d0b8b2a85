package walfollow

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// pgbenchCommand returns a command that runs on the publisher's database.
func pgbenchCommand(pub *harness.Publisher, args ...string) *exec.Cmd {
	pub.T.Helper()
	path, err := exec.LookPath(filepath.Join(pub.Value(`SELECT setting FROM pg_config WHERE name = 'BINDIR'`), "pgbench"))
	if err != nil {
		path, err = exec.LookPath("pgbench")
		if err != nil {
			pub.T.Fatal("pgbench is neither beside the server nor on the PATH: install PostgreSQL's contrib package")
		}
	}
	return exec.CommandContext(pub.T.Context(), path, append(args, pub.Server.DSN(pub.Name))...)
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
	t.Parallel()
	pub := harness.StartPublisher(t)
	harness.Must(t, runToEnd(pgbenchCommand(pub, "--initialize", "--init-steps=dtGp")))
	pub.Exec(`ALTER TABLE pgbench_history REPLICA IDENTITY FULL`,
		`ALTER PUBLICATION cached ADD TABLE pgbench_accounts, pgbench_branches, pgbench_tellers, pgbench_history`)
	i, _ := pub.Follow(pub.FollowerConfig(harness.LongLag))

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
		i.Probe(t, query).MissesThenHits(pub.Value(query))
	}
	untouched := i.Probe(t, `SELECT count(*) FROM t`) // not by row, where slots can collide
	untouched.MissesThenHits("3")
	script := pgbenchCommand(pub, "--client=4", "--transactions=500", "--builtin=tpcb-like", "--file=-")
	script.Stdin = strings.NewReader(hotAccounts)
	done := make(chan error, 1)
	go func() { done <- runToEnd(script) }()
	for n := 0; len(done) == 0; n++ {
		i.Probe(t, queries[n%len(queries)]).Read()
	}
	harness.Must(t, <-done)

	pub.CatchUp(i)
	for _, query := range queries {
		i.Probe(t, query).HitsOnSecondRead(pub.Value(query))
	}
	untouched.Hits("3")
	i.WantNoReport(t)
}
