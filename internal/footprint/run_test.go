package footprint

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/change"
)

func TestWhenAReadIsComplete(t *testing.T) {
	const byIDs = `SELECT FROM users WHERE id = ANY ($1)`
	const joined = `SELECT u.id FROM users u, votes WHERE u.id = ANY ($1)`
	one, two := rowsOf(0, nil), rowsOf(0, nil, nil)
	for _, test := range []struct {
		sql  string
		arg  any
		rows fakeRows
		want bool
	}{
		{`SELECT FROM users WHERE id = $1`, 1, one, true},
		{`SELECT FROM users WHERE id = $1`, 1, rowsOf(0), false},
		{`SELECT FROM users WHERE id = $1`, 1e17, one, false},
		{byIDs, []int{1, 2, 1}, two, true},
		{byIDs, []int{1, 2}, one, false},
		{joined, []int{1, 2}, rowsOf(1, []any{1}, []any{2}), true},
		{joined, []int{1, 2}, rowsOf(1, []any{1}, []any{1}), false},
		{`SELECT generate_series(1, 2) FROM users WHERE id = ANY ($1)`, []int{1, 2}, rowsOf(1, []any{1}, []any{2}), false},
		{`SELECT FROM users WHERE email = ANY ($1)`, []string{"a", "a "}, one, false},
		{`SELECT FROM votes WHERE voter = 1 AND post = ANY ($1)`, []int{1, 2}, two, true},
		{`SELECT FROM votes WHERE post = ANY ($1)`, []int{1, 2}, two, false},
	} {
		s := parse(t, test.sql)
		run := s.query().Run(s.values(test.arg))
		if run.Reads[0].Complete {
			t.Errorf("%s is complete before it has a result", test.sql)
		}
		if got := run.Narrow(test.rows)[0].Complete; got != test.want {
			t.Errorf("%s with %v and %d rows: Complete = %t", test.sql, test.arg, test.rows.Len(), got)
		}
	}
}

func TestPagingThatTurnsOutNotToMatter(t *testing.T) {
	s := parse(t, `SELECT id FROM posts ORDER BY score LIMIT $1 OFFSET $2`)
	score := change.Column(4)
	for _, test := range []struct {
		limit, offset          any
		byScore, absentCounted bool
	}{
		{2, 0, false, false},
		{1, 0, true, false},
		{nil, 0, true, false},
		{2, 1, true, true},
		{2, 0.5, true, true},
	} {
		run := s.query().Run(s.values(test.limit, test.offset))
		got := run.Narrow(rowsOf(1, []any{7}))[0]
		if got.Selects.Overlaps(score) != test.byScore || got.AbsentCount != test.absentCounted {
			t.Errorf("one row under LIMIT %v OFFSET %v gives %+v", test.limit, test.offset, got)
		}
		if !run.Reads[0].Selects.Overlaps(score) {
			t.Errorf("before its result is known, LIMIT %v must count", test.limit)
		}
	}
}

func TestAtBestOnlyWritesThatNoResultEscapesCount(t *testing.T) {
	pin := func(number int, value uint64) change.Pins {
		return change.Pins{change.NewPin(change.ValueOf(number), []uint64{value})}
	}
	const list, one = `SELECT id FROM posts WHERE author = 7`, `SELECT id FROM posts WHERE id = 7`
	for _, test := range []struct {
		sql    string
		change change.Change
		want   bool
	}{
		{list, change.Change{Op: change.Delete, Old: pin(1, 3)}, false},
		{list, change.Change{Op: change.Delete, Old: pin(2, 7)}, true},
		{list, change.Change{Op: change.Insert}, true},
		{one, change.Change{Op: change.Delete, Old: pin(1, 7)}, true},
		{one, change.Change{Op: change.Insert}, false},
	} {
		s := parse(t, test.sql)
		if got := s.query().Run(s.values()).AtBest()[0].AffectedBy(&test.change); got != test.want {
			t.Errorf("%s, with %+v: affected = %t", test.sql, test.change, got)
		}
	}
}

func TestHeldRows(t *testing.T) {
	s := parse(t, `SELECT title, email FROM posts, users`)
	held := func(rows fakeRows, recoded bool) change.Pins {
		values := s.values()
		values.Recoded = recoded
		return s.query().Run(values).Narrow(rows)[1].Held
	}
	got := held(rowsOf(2, []any{"x", "a"}, []any{"y", nil}, []any{"z", "a"}), false)
	if len(got) != 1 || got[0].Field != change.ValueOf(2) || len(got[0].Values) != 2 {
		t.Errorf("got %v, want the one email and NULL", got)
	}
	for name, got := range map[string]change.Pins{
		"a value of another type":  held(rowsOf(2, []any{"x", 1.5}), false),
		"a column that is new":     held(rowsOf(3, []any{"x", "y", "a"}), false),
		"text in another encoding": held(rowsOf(2, []any{"x", "a"}), true),
		"too many rows":            held(rowsOf(2, slices.Repeat([][]any{{"x", "a"}}, maxHeldRows+1)...), false),
	} {
		if len(got) != 0 {
			t.Errorf("%s: got %v, want any row to be held", name, got)
		}
	}
}

func TestAWriteLearnsFromWhatItReturns(t *testing.T) {
	s := parse(t, `DELETE FROM posts WHERE id = $1 RETURNING title, author`)
	posts := blog["posts"]
	rows := OfWrite(s.parsed.Writes[0].Outline, posts, blogSchema)
	old := FieldPins(slices.Concat(rows.Old, rows.Returned), posts, &posts.Tables[0])
	writes := []Write{{Op: change.Delete, Old: old, Width: rows.Width}}

	check := func(name string, got []change.Change, want string) {
		if fmt.Sprint(got[0].Old) != want {
			t.Errorf("%s: got %v, want %s", name, got[0].Old, want)
		}
	}
	check("before", Changes(writes, s.values(7), nil), "[{2 [7]}]")
	check("after", Changes(writes, s.values(7), rowsOf(2, []any{"x", 9})), "[{2 [7]} {4 [9]}]")
	check("in doubt", Changes(writes, s.values(7.5), rowsOf(3, []any{"x", 9, 9})), "[]")
}

func TestWorkIsBounded(t *testing.T) {
	doubling := "WITH c0 AS (TABLE posts)"
	for i := range 60 {
		doubling += fmt.Sprintf(", c%d AS (SELECT a.id FROM c%d a, c%[2]d b)", i+1, i)
	}
	for _, sql := range []string{
		doubling + " TABLE c60",
		"SELECT " + strings.Repeat("1, ", 200) + "id FROM posts", // The scanner leaves some of these out.
		"SELECT FROM posts" + strings.Repeat(", posts", 5000),
		"SELECT *" + strings.Repeat(", *", 5000) + " FROM posts",
	} {
		if parse(t, sql).query() != nil {
			t.Errorf("%.60s has a footprint", sql)
		}
	}
}

// The server has not seen the SQL yet, so it need not make sense.
func FuzzFootprint(f *testing.F) {
	f.Add(`WITH RECURSIVE x (a) AS (SELECT id FROM posts UNION TABLE x) SELECT p.*, a FROM x, posts p LEFT JOIN users u USING (id) LIMIT $1`)
	f.Add(`SELECT (SELECT count(*) FROM votes v NATURAL JOIN votes w WHERE (post, voter) IN ((id, 1))) FROM f() g (n), posts ORDER BY 1`)
	f.Add(`INSERT INTO posts (id, title) VALUES (1, $1), (2, NULL) ON CONFLICT (id) DO UPDATE SET title = excluded.title RETURNING *`)
	f.Add(`UPDATE posts SET gone = now() FROM (users JOIN votes ON true) j (a) WHERE author = a AND a IN (SELECT 1) RETURNING j.*`)
	f.Fuzz(func(t *testing.T, sql string) {
		s := &statement{text: analysis.Scan(sql)}
		s.parsed = analysis.Analyze(&s.text)
		if q := s.query(); q != nil {
			q.Describe(&s.text)
			run := q.Run(s.values(1, "a"))
			for _, read := range run.Narrow(rowsOf(q.width, make([]any, q.width))) {
				if read.Selects&^read.Uses != 0 || !read.Uses.Overlaps(change.Presence) {
					t.Errorf("%q gives %+v", sql, read)
				}
			}
		}
		for _, w := range s.parsed.Writes {
			if target := blog[w.Name.Name]; target != nil && w.Outline != nil {
				rows := OfWrite(w.Outline, target, blogSchema)
				pins := FieldPins(slices.Concat(rows.Old, rows.Inserted, rows.Updated), target, &target.Tables[0])
				write := Write{Op: change.Update, Old: pins}
				write.Describe(&s.text)
				Changes([]Write{write}, s.values(1, "a"), nil)
			}
		}
	})
}
