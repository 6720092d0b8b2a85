package workload_test

import (
	"errors"
	"testing"

	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/integration/workload"
)

func parse(t *testing.T, text string) *workload.Workload {
	t.Helper()
	w, err := workload.Parse("test", text)
	harness.Must(t, err)
	return w
}

func TestPlayCountsHitsAndCeiling(t *testing.T) {
	t.Parallel()
	config := patient()
	config.PerTable = true
	report, err := deploy(t, parse(t, `
		== 1 the only page
		read SELECT v FROM t WHERE id = 1
		read SELECT n FROM u WHERE id = 1
		read SELECT n FROM u WHERE id = 2
		begin
		exec UPDATE u SET n = n + 1 WHERE id = 1
		commit`), config).Play(t.Context(), 9)
	harness.Must(t, err)
	for sql, want := range map[string]workload.Tally{
		`SELECT v FROM t WHERE id = 1`: {Reads: 6, Hits: 6, Unchanged: 6},
		`SELECT n FROM u WHERE id = 1`: {Reads: 6},
		`SELECT n FROM u WHERE id = 2`: {Reads: 6, Unchanged: 6},
	} {
		if got := *report.Statements[sql]; got != want {
			t.Errorf("%s: got %+v, want %+v", sql, got, want)
		}
	}
	if report.Tally != (workload.Tally{Reads: 18, Hits: 6, Unchanged: 12}) || report.Writes != 6 {
		t.Errorf("the totals are %+v and %d writes", report.Tally, report.Writes)
	}
}

func TestPlayFindsAWrongAnswer(t *testing.T) {
	t.Parallel()
	_, err := deploy(t, parse(t, "== 1 a page\nread SELECT pg_backend_pid()")).Play(t.Context(), 1)
	if !errors.Is(err, workload.ErrWrongAnswer) {
		t.Errorf("got %v, want a wrong answer", err)
	}
}

// Each check divides by zero, and so fails the play, unless its arguments are right.
func TestArgumentsReachTheServer(t *testing.T) {
	t.Parallel()
	speed, err := deploy(t, parse(t, `
		== 1 a page
		let n next
		let name text user n
		let key uuid n
		read SELECT 1 / ($1::int > 1000000 AND $2 = 'user' || $1::int AND $3 = md5($1::int::text)::uuid)::int ## n name key
		read SELECT nullif(id, 2) AS id FROM t ORDER BY t.id
		read SELECT 1 / ($1::int[] = '{1,3}')::int ## *id
		read SELECT id FROM t WHERE false
		read SELECT 1 / (($1::bigint[] = '{}' AND $2::uuid[] = '{}') IS TRUE)::int ## *id *id`)).PlayConcurrently(t.Context(), 6, 2)
	harness.Must(t, err)
	if speed.HitPercent != 0 {
		t.Errorf("bare pgx had %v%% hits", speed.HitPercent)
	}
}
