package scenarios

import (
	"context"
	"database/sql"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache/integration/harness"
)

// workingSetSize is how many queries are read again after each write. The oldest then gives way to
// a new one, so it is also about how many writes each query meets.
const workingSetSize = 16

// A stage is a database with the connections a and b through the cache, and the same two without it.
// All four see the same rows, so an answer can be checked even where it has xmin or the time in it.
type stage struct {
	ctx          context.Context
	cached, bare map[string]*player
}

func newStage(t testing.TB, dsn string, open topology) *stage {
	t.Helper()
	// Planning and compiling would take far longer than running a query on so few rows.
	quickly := func(c *pgx.ConnConfig) {
		c.RuntimeParams["jit"], c.RuntimeParams["plan_cache_mode"] = "off", "force_generic_plan"
		c.RuntimeParams["statement_timeout"] = harness.LongTimeout.String()
	}
	// A context that can end would cost two goroutines for each query.
	s := &stage{ctx: context.Background(), cached: map[string]*player{}, bare: map[string]*player{}}
	cached, bare := open(t, dsn, quickly), withoutCache(t, dsn, quickly)
	for _, conn := range []string{"a", "b"} {
		s.cached[conn], s.bare[conn] = newPlayer(s.ctx, t, cached(conn)), newPlayer(s.ctx, t, bare(conn))
	}
	return s
}

// becomeReader makes policies apply to connection a. They never do to b, which can so hide any row.
var becomeReader = scenarioStep{conn: "a", verb: "exec", sql: "SET ROLE reader1"}

func (s *stage) play(step scenarioStep) reply {
	if step.sql == becomeReader.sql {
		s.bare[step.conn].play(s.ctx, step)
	}
	return s.cached[step.conn].play(s.ctx, step)[0]
}

// check plays a query. If the cache answers, it asks the database too, and says how the two differ.
func (s *stage) check(step scenarioStep, ordered bool) (got reply, fault string) {
	got = s.play(step)
	if got.reached {
		return got, ""
	}
	want := s.bare[step.conn].play(s.ctx, step)[0]
	if !ordered && got.rows != want.rows {
		got.rows, want.rows = sortRows(got.rows), sortRows(want.rows)
	}
	return got, step.fault([]reply{got}, []reply{want})
}

// rowSeparator comes before each row of a reply.
const rowSeparator = "|"

func sortRows(rendered string) string {
	lines := strings.Split(rendered, rowSeparator)
	slices.Sort(lines[1:])
	return strings.Join(lines, rowSeparator)
}

// A watchedQuery is a member of the working set.
type watchedQuery struct {
	selection
	step scenarioStep
	target
	// first and loaded are the moments of its first read, and of the last that reached the server.
	first, loaded moment
}

// A moment is a point in a round from which a scenario can start.
type moment struct {
	state forumState
	step  int // a position in the round's log
}

// A round is one random schema, and a few thousand statements on it.
type round struct {
	*forum
	*stage
	state   forumState
	working []*watchedQuery
	log     []loggedStep
	tally   joinsTally
	// stale is the first wrong answer, which ends the round.
	stale *staleAnswer
}

// A loggedStep is a write, or a read of a watched query.
type loggedStep struct {
	scenarioStep
	query *watchedQuery // nil for a write
}

// playRound sends about this many statements through the cache. The seed decides them all.
func playRound(t testing.TB, dsn string, open topology, seed uint64, statements int) (joinsTally, *staleAnswer) {
	t.Helper()
	owner := openOwner(t, dsn)
	r := &round{forum: createForum(t, dice{rand.New(rand.NewPCG(seed, 0))}, owner, themeOf(seed))}
	r.stage, r.state = newStage(t, dsn, open), readForumState(t, owner, r.tables)
	if r.hasPolicy {
		r.play(becomeReader)
	}
	for r.stale == nil && r.tally.statements() < statements {
		if len(r.working) < workingSetSize {
			r.watchNewQuery()
		} else {
			r.writeAndRead()
		}
	}
	return r.tally, r.stale
}

func openOwner(t testing.TB, dsn string) *sql.DB { return harness.OpenPool(t, dsn, nil).DB }

func (r *round) drawQuery() selection {
	switch {
	case len(r.working) > 0 && r.chance(12):
		// With other values, it shares a plan with that query, but must not share its dependencies.
		return pick(r.dice, r.working...).selection
	case !r.theme.isFree() && r.chance(85):
		draft, ordered := strings.CutPrefix(r.vary(pick(r.dice, r.theme.queries...)), "ordered: ")
		return selection{sql: draft, ordered: ordered}
	case r.chance(25), r.aboutInserts && r.chance(50):
		return r.readTemplate()
	}
	return newQueryGenerator(r.forum, pick(r.dice, 0, 1, 1, 1, 1, 2, 2, 2, 3)).query(queryRequest{allowsStar: true})
}

func (r *round) watchNewQuery() {
	q := &watchedQuery{selection: r.drawQuery(), first: moment{r.state, len(r.log)}}
	statement := r.bind(q.sql)
	q.step = scenarioStep{conn: "a", verb: "query", sql: statement.sql, args: statement.args}
	q.target, q.loaded = target{r.mentions(statement.sql), statement.values}, q.first

	got := r.read(q, "a")
	r.tally.queries++
	switch {
	case got.sqlState != "":
		r.tally.invalidQueries++
		r.explainError(q.step, got)
	case strings.Contains(got.rows, rowSeparator) || r.chance(30):
		// Most empty results are left out, because few writes can change them.
		r.working = append(r.working, q)
	}
}

func (r *round) read(q *watchedQuery, conn string) reply {
	step, now := q.step, moment{r.state, len(r.log)}
	step.conn = conn
	got, fault := r.check(step, q.ordered)
	r.log = append(r.log, loggedStep{step, q})
	r.tally.reads++
	if got.reached {
		q.loaded = now
	} else {
		r.tally.hits++
	}
	if fault != "" && r.stale == nil {
		r.stale = &staleAnswer{fault: fault, ordered: q.ordered, histories: []scenario{r.since(q.loaded, q), r.since(q.first, q)}}
	}
	return got
}

// writeAndRead makes one change that is aimed at one of the queries, and then reads them all.
func (r *round) writeAndRead() {
	writer := writeGenerator{forum: r.forum, state: r.state, target: pick(r.dice, r.working...).target}
	for _, step := range writer.change(pick(r.dice, "b", "b", "b", "a")) {
		got := r.play(step)
		step.sqlState = got.sqlState
		r.log = append(r.log, loggedStep{scenarioStep: step})
		r.tally.writes++
		if got.sqlState != "" {
			r.tally.failedWrites++
			r.explainError(step, got)
		}
	}

	before := r.state
	r.state = readForumState(r.t, r.owner, r.tables)
	changed := r.state.changedSince(before, r.tables)
	if len(changed) == 0 {
		return
	}
	r.tally.changes++
	for _, q := range r.working {
		// On another instance, b finds in the shared tier what a has loaded.
		if r.chance(8) {
			r.read(q, "b")
		}
		hit := !r.read(q, "a").reached
		if slices.ContainsFunc(changed, func(t *forumTable) bool { return q.used[t.name] }) {
			r.tally.readsAfterWrite++
			if hit {
				r.tally.hitsAfterWrite++
			}
		}
	}
	r.working = r.working[1:]
}

// explainError fails the test for an error of the cache's own, and logs the server's on request.
func (r *round) explainError(step scenarioStep, got reply) {
	if strings.Contains(got.message, "querycache:") {
		r.t.Fatalf("%v\n\tgave %v", step, got)
	}
	if *joinsErrors {
		r.t.Logf("%s\n\t%v", got.message, step)
	}
}

// since returns a scenario of the writes, and the reads of one query, from a moment until now.
func (r *round) since(start moment, q *watchedQuery) scenario {
	s := scenario{name: "random joins", setup: r.setup(start.state)}
	if r.hasPolicy {
		s.steps = append(s.steps, becomeReader)
	}
	for _, logged := range r.log[start.step:] {
		if logged.query == nil || logged.query == q {
			s.steps = append(s.steps, logged.scenarioStep)
		}
	}
	return s
}
