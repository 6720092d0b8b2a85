package walfollow

import (
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/integration/harness"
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
	harness.Eventually(t, "the uncovered tables are "+strings.Join(want, ", "), func() bool { return slices.Equal(follower.Uncovered(), want) })
}

func publish(pub *harness.Publisher, name string, tables ...string) {
	pub.T.Helper()
	statement, err := walfollow.PublicationSQL(name, tables...)
	harness.Must(pub.T, err)
	pub.Exec(statement)
}

func TestFollowerOfPublicationSQL(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	pub.Exec(`CREATE SCHEMA "Sales"; CREATE TABLE "Sales"."Order ""Lines""" (n int PRIMARY KEY); INSERT INTO "Sales"."Order ""Lines""" VALUES (0)`)
	const odd = `"Sales"."Order ""Lines"""`
	for n, name := range []string{"Mixed Case", `it's "quoted", \ and %s`, "select", "größe\n--", "all"} {
		if name == "all" {
			publish(pub, name)
		} else {
			publish(pub, name, "BARRIER", odd)
		}
		config := pub.FollowerConfig(harness.LongLag)
		config.Publication = name
		i, follower := pub.Follow(config)
		lines := i.Probe(t, `SELECT n FROM `+odd)
		lines.MissesThenHits(pub.Value(lines.Query))
		i.Probe(t, harness.ReadU).MissesThenHits("10")
		pub.Exec(`UPDATE ` + odd + ` SET n = n + 1`)
		pub.CatchUp(i)
		lines.MissesThenHits(string(rune('1' + n)))
		if name == "all" {
			wantUncovered(t, follower)
		} else {
			wantUncovered(t, follower, "public.u")
		}
		harness.Must(t, follower.Close())
	}
}

func TestFollowerReportsWhatIsNotCovered(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	pub.Exec(`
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
	i, follower := pub.Follow(pub.FollowerConfig(harness.ShortLag))
	wantUncovered(t, follower)
	for _, table := range []string{"t", "filtered", "keyless", "unlogged", "stored", "over_u", "half", "whole.w"} {
		i.Probe(t, `SELECT count(*) FROM `+table).StaysUntilHit(pub.Value(`SELECT count(*) FROM ` + table))
	}
	uncovered := []string{"public.filtered", "public.half_out", "public.stored", "public.u", "public.unlogged"}
	wantUncovered(t, follower, uncovered...)

	pub.Exec(`ALTER PUBLICATION cached SET (publish = 'insert, update, delete')`)
	uncovered = append(uncovered, "public.half_in", "public.keyless", "public.t", "whole.w")
	slices.Sort(uncovered)
	awaitUncovered(t, follower, uncovered...)
	i.AwaitReport(t, "whole.w is cached")
	for _, table := range uncovered {
		if got := i.Reports(table + " is cached, but the publication does not carry all its changes"); got != 1 {
			t.Errorf("%s was reported %d times", table, got)
		}
	}

	const warning = " is published without a replica identity"
	if i.Reports("public.keyless"+warning) != 1 || i.Reports(warning) != 1 {
		t.Errorf("want one warning of a missing replica identity, got %v", i.Errors.Err())
	}
	if _, err := pub.Outside.Exec(`UPDATE keyless SET id = 1`); err == nil {
		t.Error("the UPDATE that was warned of did not fail")
	}
}

func TestFollowerNoticesAChangedPublication(t *testing.T) {
	t.Parallel()
	server := harness.StartPublisher(t)
	t.Run("a table joins", func(t *testing.T) {
		pub := server.NewDatabase(t)
		config, proxy := pub.ProxiedFollowerConfig(harness.ShortLag)
		i, follower := pub.Follow(config)
		row := i.Probe(t, harness.ReadU)
		row.MissesThenHits("10")
		pub.Exec(`UPDATE u SET n = 11`, `ALTER PUBLICATION cached ADD TABLE u`)
		row.EventuallyHits("11")
		wantUncovered(t, follower)
		pub.Exec(`UPDATE u SET n = 12`)
		row.BecomesWithin("12", harness.ShortLag)
		proxy.Cut()
		row.StopsHittingAfter(harness.ShortLag, "12")
	})
	t.Run("a table leaves", func(t *testing.T) {
		pub := server.NewDatabase(t)
		config, proxy := pub.ProxiedFollowerConfig(harness.ShortLag)
		i, follower := pub.Follow(config)
		i.Probe(t, harness.ReadT).StaysUntilHit("one")
		pub.Exec(`ALTER PUBLICATION cached DROP TABLE t; ` + harness.SetT("missed"))
		i.Probe(t, harness.ReadT).EventuallyHits("missed")
		wantUncovered(t, follower, "public.t")
		proxy.Cut()
		i.Probe(t, `SELECT n FROM barrier`).StopsHittingAfter(harness.ShortLag, "0")
		i.Probe(t, harness.ReadT).HitsOnSecondRead("missed")
	})
	// In one transaction, so that the follower never sees the state in between.
	for name, c := range map[string]struct{ setup, leave, back string }{
		"a table":  {`SELECT`, `DROP TABLE t`, `ADD TABLE t`},
		"a schema": {`ALTER PUBLICATION cached SET TABLES IN SCHEMA public`, `DROP TABLES IN SCHEMA public`, `ADD TABLES IN SCHEMA public`},
		"UPDATE":   {`SELECT`, `SET (publish = 'insert')`, `SET (publish = 'insert, update, delete, truncate')`},
	} {
		t.Run(name+" leaves and comes back", func(t *testing.T) {
			pub := server.NewDatabase(t, c.setup)
			i, _ := pub.Follow(pub.FollowerConfig(harness.ShortLag))
			i.Probe(t, harness.ReadT).StaysUntilHit("one")
			pub.Exec(`ALTER PUBLICATION cached ` + c.leave + `; ` + harness.SetT("missed") + `; ALTER PUBLICATION cached ` + c.back)
			i.Probe(t, harness.ReadT).EventuallyHits("missed")
		})
	}
	t.Run("it is dropped and made again", func(t *testing.T) {
		pub := server.NewDatabase(t)
		i, _ := pub.Follow(pub.FollowerConfig(harness.ShortLag))
		checkOutage(pub, i, func() {
			pub.Exec(`DROP PUBLICATION cached`)
			i.AwaitReport(t, `publication "cached"`)
		}, func() { publish(pub, "cached", "t") })
	})
}
