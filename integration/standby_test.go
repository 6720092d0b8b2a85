package integration

import (
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// A replicated is a primary with the starting tables, and its streaming standby.
type replicated struct {
	primaryDSN, standbyDSN string
	primary, standby       *pool // bare
}

func startReplicated(t *testing.T) replicated {
	t.Helper()
	primary := startEmptyPostgres(t)
	standby := started(t, primary.StartStandby)

	r := replicated{primaryDSN: primary.DSN("postgres"), standbyDSN: standby.DSN("postgres")}
	r.primary, r.standby = openPool(t, r.primaryDSN, nil), openPool(t, r.standbyDSN, nil)
	mustExec(t, r.primary, startingTables)
	return r
}

// catchUp returns once the standby has all that the primary has written.
func (r replicated) catchUp(t *testing.T) {
	t.Helper()
	mustExec(t, r.standby, `SELECT pg_wal_replay_resume()`)
	written, _ := r.primary.probe(t, `SELECT pg_current_wal_lsn()`).read()
	eventually(t, "the standby catches up", func() bool {
		done, _ := r.standby.probe(t, `SELECT pg_last_wal_replay_lsn() >= $1`, written).read()
		return done == "true"
	})
}

// lagBehind holds the standby where readT gives "one".
func (r replicated) lagBehind(t *testing.T) {
	t.Helper()
	mustExec(t, r.primary, setT("one"))
	r.catchUp(t)
	mustExec(t, r.standby, `SELECT pg_wal_replay_pause()`)
	eventually(t, "the standby pauses", func() bool {
		state, _ := r.standby.probe(t, `SELECT pg_get_wal_replay_pause_state()`).read()
		return state == "paused"
	})
}

func TestStandby(t *testing.T) {
	t.Parallel()
	r := startReplicated(t)
	lagging := func(lag time.Duration) setting { return func(c *querycache.Config) { c.StandbyLag = lag } }
	inOneProcess := func(t *testing.T, lag time.Duration) (primary, standby *pool) {
		cache := newCache(t, querycache.Config{Policy: querycache.CacheAll(), StandbyLag: lag})
		return openPool(t, r.primaryDSN, cache), openPool(t, r.standbyDSN, cache)
	}
	acrossRedis := func(t *testing.T, lag time.Duration) (primary, standby *pool) {
		client := connectRedis(t, startRedis(t).Addr())
		settings := []setting{strict, lagging(lag)}
		return openInstance(t, r.primaryDSN, redisstore.New(client), settings).awaitLease(t).pool,
			openInstance(t, r.standbyDSN, redisstore.New(client), settings).pool
	}

	for name, open := range map[string]func(*testing.T, time.Duration) (primary, standby *pool){
		"in one process": inOneProcess,
		"across Redis":   acrossRedis,
	} {
		t.Run(name+"/its reads are not stored", func(t *testing.T) {
			r.lagBehind(t)
			primary, standby := open(t, 0)
			standby.probe(t, readT).passesThrough("one")
			mustExec(t, primary, setT("new"))
			standby.probe(t, readT).passesThrough("one")
			r.catchUp(t)
			standby.probe(t, readT).passesThrough("new")
			primary.probe(t, readT).staysUntilHit("new")
		})
		t.Run(name+"/nothing is stored within the lag", func(t *testing.T) {
			r.lagBehind(t)
			primary, standby := open(t, time.Hour)
			standby.probe(t, readT).is("one")
			mustExec(t, primary, setT("new"))
			standby.probe(t, readT).is("one")
			primary.probe(t, readT).staysUntilHit("new")
			r.catchUp(t)
			standby.probe(t, readT).is("new")
		})
		t.Run(name+"/a lag bound turns storing on", func(t *testing.T) {
			r.lagBehind(t)
			r.catchUp(t)
			primary, standby := open(t, 500*time.Millisecond)
			standby.probe(t, readT).staysUntilHit("one")
			mustExec(t, primary, setT("new"))
			r.catchUp(t)
			standby.probe(t, readT).staysUntilHit("new")
		})
	}

	t.Run("a newcomer does not know how recent the last write is", func(t *testing.T) {
		r.lagBehind(t)
		client := connectRedis(t, startRedis(t).Addr())
		open := func(dsn string) instance {
			return openInstance(t, dsn, redisstore.New(client), []setting{steady, lagging(time.Hour)})
		}
		primary := open(r.primaryDSN).awaitLease(t)
		mustExec(t, primary, setT("new"))
		standby := open(r.standbyDSN).probe(t, readT)
		standby.passesThrough("one")
		r.catchUp(t)
		standby.is("new")
		primary.probe(t, readT).staysUntilHit("new")
	})

	t.Run("hits begin when it is promoted", func(t *testing.T) {
		r.lagBehind(t)
		r.catchUp(t)
		config := cacheEverything()
		config.SchemaInterval = 50 * time.Millisecond
		promoted := openPool(t, r.standbyDSN, newCache(t, config))
		promoted.probe(t, readT).passesThrough("one")
		mustExec(t, r.standby, `SELECT pg_promote()`)
		promoted.probe(t, readT).staysUntilHit("one")
		mustExec(t, promoted, setT("new"))
		promoted.probe(t, readT).staysUntilHit("new")
	})
}
