package connections

import (
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

// A replicated is a primary with the starting tables, and its streaming standby.
type replicated struct {
	primaryDSN, standbyDSN string
	primary, standby       *harness.Pool // bare
}

func startReplicated(t *testing.T) replicated {
	t.Helper()
	primary := harness.StartEmptyPostgres(t)
	standby := harness.StartServer(t, primary.StartStandby)

	r := replicated{primaryDSN: primary.DSN("postgres"), standbyDSN: standby.DSN("postgres")}
	r.primary, r.standby = harness.OpenPool(t, r.primaryDSN, nil), harness.OpenPool(t, r.standbyDSN, nil)
	harness.MustExec(t, r.primary, harness.StartingTables)
	return r
}

// CatchUp returns once the standby has all that the primary has written.
func (r replicated) catchUp(t *testing.T) {
	t.Helper()
	harness.MustExec(t, r.standby, `SELECT pg_wal_replay_resume()`)
	written, _ := r.primary.Probe(t, `SELECT pg_current_wal_lsn()`).Read()
	harness.Eventually(t, "the standby catches up", func() bool {
		done, _ := r.standby.Probe(t, `SELECT pg_last_wal_replay_lsn() >= $1`, written).Read()
		return done == "true"
	})
}

// lagBehind holds the standby where ReadT gives "one".
func (r replicated) lagBehind(t *testing.T) {
	t.Helper()
	harness.MustExec(t, r.primary, harness.SetT("one"))
	r.catchUp(t)
	harness.MustExec(t, r.standby, `SELECT pg_wal_replay_pause()`)
	harness.Eventually(t, "the standby pauses", func() bool {
		state, _ := r.standby.Probe(t, `SELECT pg_get_wal_replay_pause_state()`).Read()
		return state == "paused"
	})
}

func TestStandby(t *testing.T) {
	t.Parallel()
	r := startReplicated(t)
	lagging := func(lag time.Duration) harness.Setting { return func(c *querycache.Config) { c.StandbyLag = lag } }
	inOneProcess := func(t *testing.T, lag time.Duration) (primary, standby *harness.Pool) {
		cache := harness.NewCache(t, querycache.Config{Policy: querycache.CacheAll(), StandbyLag: lag})
		return harness.OpenPool(t, r.primaryDSN, cache), harness.OpenPool(t, r.standbyDSN, cache)
	}
	acrossRedis := func(t *testing.T, lag time.Duration) (primary, standby *harness.Pool) {
		client := harness.ConnectRedis(t, harness.StartRedis(t).Addr())
		settings := []harness.Setting{harness.Strict, lagging(lag)}
		return harness.OpenInstance(t, r.primaryDSN, redisstore.New(client), settings).AwaitLease(t).Pool,
			harness.OpenInstance(t, r.standbyDSN, redisstore.New(client), settings).Pool
	}

	for name, open := range map[string]func(*testing.T, time.Duration) (primary, standby *harness.Pool){
		"in one process": inOneProcess,
		"across Redis":   acrossRedis,
	} {
		t.Run(name+"/its reads are not stored", func(t *testing.T) {
			r.lagBehind(t)
			primary, standby := open(t, 0)
			standby.Probe(t, harness.ReadT).PassesThrough("one")
			harness.MustExec(t, primary, harness.SetT("new"))
			standby.Probe(t, harness.ReadT).PassesThrough("one")
			r.catchUp(t)
			standby.Probe(t, harness.ReadT).PassesThrough("new")
			primary.Probe(t, harness.ReadT).StaysUntilHit("new")
		})
		t.Run(name+"/nothing is stored within the lag", func(t *testing.T) {
			r.lagBehind(t)
			primary, standby := open(t, time.Hour)
			standby.Probe(t, harness.ReadT).Is("one")
			harness.MustExec(t, primary, harness.SetT("new"))
			standby.Probe(t, harness.ReadT).Is("one")
			primary.Probe(t, harness.ReadT).StaysUntilHit("new")
			r.catchUp(t)
			standby.Probe(t, harness.ReadT).Is("new")
		})
		t.Run(name+"/a lag bound turns storing on", func(t *testing.T) {
			r.lagBehind(t)
			r.catchUp(t)
			primary, standby := open(t, 500*time.Millisecond)
			standby.Probe(t, harness.ReadT).StaysUntilHit("one")
			harness.MustExec(t, primary, harness.SetT("new"))
			r.catchUp(t)
			standby.Probe(t, harness.ReadT).StaysUntilHit("new")
		})
	}

	t.Run("a newcomer does not know how recent the last write is", func(t *testing.T) {
		r.lagBehind(t)
		client := harness.ConnectRedis(t, harness.StartRedis(t).Addr())
		open := func(dsn string) harness.Instance {
			return harness.OpenInstance(t, dsn, redisstore.New(client), []harness.Setting{harness.LongLease, lagging(time.Hour)})
		}
		primary := open(r.primaryDSN).AwaitLease(t)
		harness.MustExec(t, primary, harness.SetT("new"))
		standby := open(r.standbyDSN).Probe(t, harness.ReadT)
		standby.PassesThrough("one")
		r.catchUp(t)
		standby.Is("new")
		primary.Probe(t, harness.ReadT).StaysUntilHit("new")
	})

	t.Run("hits begin when it is promoted", func(t *testing.T) {
		r.lagBehind(t)
		r.catchUp(t)
		config := harness.CacheAll()
		config.SchemaInterval = 50 * time.Millisecond
		promoted := harness.OpenPool(t, r.standbyDSN, harness.NewCache(t, config))
		promoted.Probe(t, harness.ReadT).PassesThrough("one")
		harness.MustExec(t, r.standby, `SELECT pg_promote()`)
		promoted.Probe(t, harness.ReadT).StaysUntilHit("one")
		harness.MustExec(t, promoted, harness.SetT("new"))
		promoted.Probe(t, harness.ReadT).StaysUntilHit("new")
	})
}
