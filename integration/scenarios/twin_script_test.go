package scenarios

import (
	"slices"

	"pgregory.net/rapid"
)

// A twinScript is a random scenario in the making. It grows by episodes, each of
// which leaves every connection idle. Steps run one at a time, so no step may
// need a lock that another connection holds.
type twinScript struct {
	scenario
	islands []*island
	reads   map[*island][]scenarioStep // drawn earlier, and asked again after writes
}

var twinConns = []string{"a", "b", "c"}

func drawTwinScenario(t *rapid.T) scenario {
	s := &twinScript{reads: map[*island][]scenarioStep{}}
	s.name = "random"
	s.setup = []string{"CREATE SCHEMA other; GRANT USAGE ON SCHEMA other TO PUBLIC"}
	for _, prefix := range []string{"east", "west"} {
		is, setup := drawIsland(t, prefix)
		s.islands = append(s.islands, is)
		s.setup = append(s.setup, setup...)
	}
	s.setup = append(s.setup, "GRANT ALL ON ALL TABLES IN SCHEMA public, other TO reader1, reader2")

	for range rapid.IntRange(1, 3).Draw(t, "sessions") {
		s.changeSession(t)
	}
	for range drawEvenly(t, "episodes", 1, 10, 20, 30) {
		drawEvenly(t, "episode",
			s.read, s.write, s.write, s.write, s.write, s.transaction, s.transaction,
			s.changeSession, s.changeSession, s.lockingWrite, s.changeSchema, s.hideByTemporaryTable,
		)(t)
	}
	return s.scenario
}

func (s *twinScript) add(conn, verb string, statement twinStatement) {
	s.steps = append(s.steps, scenarioStep{conn: conn, verb: verb, sql: statement.sql, args: statement.args})
}

func (s *twinScript) exec(conn, sql string) { s.add(conn, "exec", twinStatement{sql: sql}) }

// drawConns returns two different connections.
func drawConns(t *rapid.T) (one, other string) {
	i := drawEvenly(t, "connection", 0, 1, 2)
	return twinConns[i], twinConns[(i+drawEvenly(t, "other", 1, 2))%len(twinConns)]
}

func (s *twinScript) drawIslands(t *rapid.T) (here, away *island) {
	i := drawEvenly(t, "island", 0, 1)
	return s.islands[i], s.islands[1-i]
}

// survey reads all of an island. That checks what is cached, and caches the rest.
func (s *twinScript) survey(conn string, is *island) {
	for _, source := range is.sources {
		s.add(conn, "query", readAllOf(source))
	}
	for _, step := range s.reads[is] {
		step.conn = conn
		s.steps = append(s.steps, step)
	}
}

func (s *twinScript) read(t *rapid.T) {
	is, _ := s.drawIslands(t)
	one, other := drawConns(t)
	for range 3 {
		read := is.drawRead(t)
		s.add(one, "warm", read)
		s.add(other, drawEvenly(t, "verb", "query", "first", "open"), read)
		s.reads[is] = append(s.reads[is], scenarioStep{verb: "query", sql: read.sql, args: read.args})
	}
}

// watch runs action, which writes only here, between two surveys. It demands that a
// read of the other island stays cached, unless broad says that it need not.
func (s *twinScript) watch(t *rapid.T, watcher string, here, away *island, action func() (broad bool)) {
	bystander := away.drawRead(t)
	s.survey(watcher, here)
	s.add(watcher, "warm", bystander)
	if broad := action(); broad || here.dynamic {
		s.add(watcher, "query", bystander)
	} else {
		s.add(watcher, "kept", bystander)
	}
	s.survey(watcher, here)
}

func (s *twinScript) addWrite(t *rapid.T, conn string, is *island) {
	s.add(conn, drawEvenly(t, "verb", "exec", "exec", "query", "open"), is.drawWrite(t))
}

func (s *twinScript) write(t *rapid.T) {
	here, away := s.drawIslands(t)
	writer, watcher := drawConns(t)
	s.watch(t, watcher, here, away, func() bool {
		s.addWrite(t, writer, here)
		return false
	})
}

func (s *twinScript) lockingWrite(t *rapid.T) {
	here, away := s.drawIslands(t)
	writer, watcher := drawConns(t)
	s.watch(t, watcher, here, away, func() bool {
		s.add(writer, "exec", here.drawLockingWrite(t))
		return false
	})
}

func (s *twinScript) transaction(t *rapid.T) {
	here, away := s.drawIslands(t)
	writer, watcher := drawConns(t)
	s.watch(t, watcher, here, away, func() (broad bool) {
		plain, repeatable := rapid.Bool().Draw(t, "plain SQL"), rapid.Bool().Draw(t, "repeatable")
		switch {
		case plain && repeatable:
			s.exec(writer, "BEGIN ISOLATION LEVEL REPEATABLE READ")
		case plain:
			s.exec(writer, "BEGIN")
		case repeatable:
			s.add(writer, "begin", twinStatement{sql: "repeatable"})
		default:
			s.add(writer, "begin", twinStatement{})
		}
		broad = s.transactionBody(t, writer, watcher, here, away)
		s.survey(watcher, here)
		if end := drawEvenly(t, "end", "commit", "commit", "commit", "rollback"); plain {
			s.exec(writer, end)
		} else {
			s.add(writer, end, twinStatement{})
		}
		return broad
	})
	s.survey(writer, here)
}

func (s *twinScript) transactionBody(t *rapid.T, writer, watcher string, here, away *island) (broad bool) {
	var savepoint bool
	for range rapid.IntRange(2, 6).Draw(t, "statements") {
		switch drawEvenly(t, "statement", "write", "write", "write", "read", "set", "savepoint", "old snapshot") {
		case "write":
			s.addWrite(t, writer, here)
		case "read":
			s.survey(writer, here)
		case "set":
			s.add(writer, "exec", drawSessionChange(t))
		case "savepoint":
			if savepoint {
				s.exec(writer, "ROLLBACK TO p")
			} else {
				s.exec(writer, "SAVEPOINT p")
			}
			savepoint = true
		case "old snapshot":
			broad = true
			s.survey(writer, away)
			s.addWrite(t, watcher, away)
			s.survey(writer, away)
			s.survey(watcher, away)
		}
	}
	return broad
}

func (s *twinScript) changeSession(t *rapid.T) {
	conn, other := drawConns(t)
	is, _ := s.drawIslands(t)
	for range 2 {
		s.add(conn, drawEvenly(t, "verb", "exec", "query"), drawSessionChange(t))
	}
	s.survey(other, is)
	s.survey(conn, is)
}

// changeSchema adds a feature through the wrapper, on a connection that stays the superuser's.
func (s *twinScript) changeSchema(t *rapid.T) {
	is, _ := s.drawIslands(t)
	watcher, _ := drawConns(t)
	s.survey(watcher, is)
	s.exec("owner", is.drawFeature(t)+"; GRANT ALL ON ALL TABLES IN SCHEMA public, other TO reader1, reader2")
	s.discardPlans(twinConns...)
	s.survey(watcher, is)
}

// discardPlans follows the creation of a table that may hide another. A statement that
// the server has planned stays with the old table, so without this the right answer
// would depend on which queries had reached the server before.
func (s *twinScript) discardPlans(conns ...string) {
	for _, conn := range conns {
		s.exec(conn, "DISCARD PLANS")
	}
}

func (s *twinScript) hideByTemporaryTable(t *rapid.T) {
	here, away := s.drawIslands(t)
	conn, watcher := drawConns(t)
	table := drawEvenly(t, "table", here.tables...)
	s.watch(t, watcher, here, away, func() bool {
		s.exec(conn, "CREATE TEMP TABLE "+table+" (id int PRIMARY KEY, n int, ref int)")
		s.discardPlans(conn)
		s.addWrite(t, conn, here)
		s.survey(conn, here)
		s.exec(conn, "DROP TABLE pg_temp."+table)
		return false
	})
	s.survey(conn, here)
}

// settle writes into a random scenario the errors that bare pgx gave, and takes
// back each demand for a hit that follows from a step that failed.
func (s scenario) settle(bare transcript) scenario {
	s.steps = slices.Clone(s.steps)
	var failedSinceWarm bool
	for i := range s.steps {
		step := &s.steps[i]
		step.sqlState = bare[i][len(bare[i])-1].sqlState
		failedSinceWarm = step.sqlState != "" || failedSinceWarm && step.verb != "warm"
		switch {
		case failedSinceWarm && step.verb == "kept":
			step.verb = "query"
		case failedSinceWarm && step.verb == "warm":
			step.verb = "read"
		}
	}
	return s
}
