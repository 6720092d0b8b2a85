package integration

import (
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/walfollow"
)

func wantUncovered(t testing.TB, follower *walfollow.Follower, want ...string) {
	t.Helper()
	if got := follower.Uncovered(); !slices.Equal(got, want) {
		t.Errorf("Uncovered() = %q, want %q", got, want)
	}
}

func awaitUncovered(t testing.TB, follower *walfollow.Follower, want ...string) {
	t.Helper()
	eventually(t, "the uncovered tables are "+strings.Join(want, ", "), func() bool { return slices.Equal(follower.Uncovered(), want) })
}

func (s *site) publish(name string, tables ...string) {
	s.t.Helper()
	statement, err := walfollow.PublicationSQL(name, tables...)
	must(s.t, err)
	s.exec(statement)
}

func TestFollowerOfPublicationSQL(t *testing.T) {
	s := parallelSite(t)
	s.exec(`CREATE SCHEMA "Sales"; CREATE TABLE "Sales"."Order ""Lines""" (n int PRIMARY KEY); INSERT INTO "Sales"."Order ""Lines""" VALUES (0)`)
	const odd = `"Sales"."Order ""Lines"""`
	for n, name := range []string{"Mixed Case", `it's "quoted", \ and %s`, "select", "größe\n--", "all"} {
		if name == "all" {
			s.publish(name)
		} else {
			s.publish(name, "BARRIER", odd)
		}
		config := s.config(ampleLag)
		config.Publication = name
		i, follower := s.follow(config)
		lines := i.probe(t, `SELECT n FROM `+odd)
		lines.fills(s.value(lines.query))
		i.probe(t, readU).fills("10")
		s.exec(`UPDATE ` + odd + ` SET n = n + 1`)
		s.catchUp(i)
		lines.fills(string(rune('1' + n)))
		if name == "all" {
			wantUncovered(t, follower)
		} else {
			wantUncovered(t, follower, "public.u")
		}
		must(t, follower.Close())
	}
}

func TestFollowerReportsWhatIsNotCovered(t *testing.T) {
	s := parallelSite(t)
	s.exec(`
		CREATE TABLE filtered (id int PRIMARY KEY);
		CREATE TABLE keyless (id int);
		CREATE TABLE unread (id int);
		CREATE UNLOGGED TABLE unlogged (id int PRIMARY KEY);
		CREATE MATERIALIZED VIEW stored AS TABLE t;
		CREATE VIEW over_u AS TABLE u;
		CREATE TABLE half (id int PRIMARY KEY) PARTITION BY LIST (id);
		CREATE TABLE half_in PARTITION OF half FOR VALUES IN (1);
		CREATE TABLE half_out PARTITION OF half DEFAULT;
		CREATE SCHEMA whole;
		CREATE TABLE whole.w (id int PRIMARY KEY);
		ALTER PUBLICATION cached ADD TABLE filtered WHERE (id > 0), keyless, half_in, TABLES IN SCHEMA whole`)
	i, follower := s.follow(s.config(shortLag))
	wantUncovered(t, follower)
	for _, table := range []string{"t", "filtered", "keyless", "unlogged", "stored", "over_u", "half", "whole.w"} {
		i.probe(t, `SELECT count(*) FROM `+table).staysUntilHit(s.value(`SELECT count(*) FROM ` + table))
	}
	uncovered := []string{"public.filtered", "public.half_out", "public.stored", "public.u", "public.unlogged"}
	wantUncovered(t, follower, uncovered...)

	s.exec(`ALTER PUBLICATION cached SET (publish = 'insert, update, delete')`)
	uncovered = append(uncovered, "public.half_in", "public.keyless", "public.t", "whole.w")
	slices.Sort(uncovered)
	awaitUncovered(t, follower, uncovered...)
	i.awaitReport(t, "whole.w is cached")
	for _, table := range uncovered {
		if got := i.reports(table + " is cached, but the publication does not carry all its changes"); got != 1 {
			t.Errorf("%s was reported %d times", table, got)
		}
	}

	const warning = " is published without a replica identity"
	if i.reports("public.keyless"+warning) != 1 || i.reports(warning) != 1 {
		t.Errorf("want one warning of a missing replica identity, got %v", i.reported.joined())
	}
	if _, err := s.outside.Exec(`UPDATE keyless SET id = 1`); err == nil {
		t.Error("the UPDATE that was warned of did not fail")
	}
}

func TestFollowerNoticesAChangedPublication(t *testing.T) {
	server := parallelSite(t)
	t.Run("a table joins", func(t *testing.T) {
		s := server.neighbour(t)
		config, proxy := s.proxiedConfig(shortLag)
		i, follower := s.follow(config)
		row := i.probe(t, readU)
		row.fills("10")
		s.exec(`UPDATE u SET n = 11`, `ALTER PUBLICATION cached ADD TABLE u`)
		row.comesToHit("11")
		wantUncovered(t, follower)
		s.exec(`UPDATE u SET n = 12`)
		row.follows("12", shortLag)
		proxy.Cut()
		row.heldBackAfter(shortLag, "12")
	})
	t.Run("a table leaves", func(t *testing.T) {
		s := server.neighbour(t)
		config, proxy := s.proxiedConfig(shortLag)
		i, follower := s.follow(config)
		i.probe(t, readT).staysUntilHit("one")
		s.exec(`ALTER PUBLICATION cached DROP TABLE t; ` + setT("missed"))
		i.probe(t, readT).comesToHit("missed")
		wantUncovered(t, follower, "public.t")
		proxy.Cut()
		i.probe(t, `SELECT n FROM barrier`).heldBackAfter(shortLag, "0")
		i.probe(t, readT).settles("missed")
	})
	// In one transaction, so that the follower never sees the state in between.
	for name, c := range map[string]struct{ setup, leave, back string }{
		"a table":  {`SELECT`, `DROP TABLE t`, `ADD TABLE t`},
		"a schema": {`ALTER PUBLICATION cached SET TABLES IN SCHEMA public`, `DROP TABLES IN SCHEMA public`, `ADD TABLES IN SCHEMA public`},
		"UPDATE":   {`SELECT`, `SET (publish = 'insert')`, `SET (publish = 'insert, update, delete, truncate')`},
	} {
		t.Run(name+" leaves and comes back", func(t *testing.T) {
			s := server.neighbour(t, c.setup)
			i, _ := s.follow(s.config(shortLag))
			i.probe(t, readT).staysUntilHit("one")
			s.exec(`ALTER PUBLICATION cached ` + c.leave + `; ` + setT("missed") + `; ALTER PUBLICATION cached ` + c.back)
			i.probe(t, readT).comesToHit("missed")
		})
	}
	t.Run("it is dropped and made again", func(t *testing.T) {
		s := server.neighbour(t)
		i, _ := s.follow(s.config(shortLag))
		s.checkOutage(i, func() {
			s.exec(`DROP PUBLICATION cached`)
			i.awaitReport(t, `publication "cached"`)
		}, func() { s.publish("cached", "t") })
	})
}
