package integration

import (
	"database/sql"
	"errors"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/querycache/querycache"
)

// refreshing returns the same probe under Refresh.
func (p probe) refreshing() probe { return p.under(querycache.Refresh(p.ctx)) }

func TestRefreshReplacesTheEntry(t *testing.T) {
	t.Parallel()
	r := newDatabase(t).rig(t, querycache.Config{})
	read := r.ask(readT).with(querycache.TTL(time.Minute))
	read.fills("one")
	r.writeUnseen(setT("unseen"))
	r.clock.advance(59 * time.Second)
	read.refreshing().passesThrough("unseen")
	r.clock.advance(59 * time.Second)
	read.hits("unseen")

	r.ask(readU).refreshing().isBypassed("10", "not marked")
}

func TestRefreshIsNotUndoneByAnEarlierLoad(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	answered := r.server.holdAfter(t, readT)
	slow := inBackground(t, r.ask(readT).try)
	answered.await()
	r.writeUnseen(setT("unseen"))
	r.clock.advance(time.Second)
	r.ask(readT).refreshing().misses("unseen")
	answered.open()
	slow().want(t, querycache.EventMiss, "one")
	r.ask(readT).hits("unseen")
}

// checkRefreshDrops wants the old entry gone when its replacement cannot be stored.
func checkRefreshDrops(t *testing.T, open func(*testing.T, querycache.Config, ...connOption) rig) {
	config := cachingAll(querycache.TTLFunc(skippingEmpty))
	config.MaxEntryBytes = 4096
	r := open(t, config)

	deleted := r.ask(readU)
	deleted.fills("10")
	r.writeUnseen(`DELETE FROM u`)
	for _, read := range []probe{deleted.refreshing(), deleted} {
		if v := read.try(); !errors.Is(v.err, sql.ErrNoRows) {
			t.Errorf("the deleted row is %+v", v)
		}
	}

	grown := r.ask(`SELECT v FROM t ORDER BY id`)
	grown.fills("one")
	r.writeUnseen(setT("unseen") + `; INSERT INTO t SELECT i, 'more' FROM generate_series(4, 2000) AS i`)
	grown.refreshing().misses("unseen")
	grown.misses("unseen")
}

func TestRefreshDropsWhatItCannotReplace(t *testing.T) {
	t.Parallel()
	checkRefreshDrops(t, newDatabase(t).rig)
}

func TestSkipInvalidation(t *testing.T) {
	t.Parallel()
	r := newRig(t, querycache.TTL(time.Minute))
	skipping, read := querycache.SkipInvalidation(t.Context()), r.ask(readU)
	const count = `UPDATE u SET n = n + 1`
	read.fills("10")

	_, err := r.ExecContext(skipping, count)
	must(t, err)
	mustExec(t, r, count+` /* querycache: skip-invalidation */`)
	r.ask(count + ` WHERE id = 1 RETURNING n`).under(skipping).misses("13")
	r.ask(count + ` WHERE id = 1 RETURNING n -- querycache: skip-invalidation`).misses("14")
	read.hits("10")
	r.clock.advance(time.Minute)
	read.fills("14")

	mustExec(t, r, count) // the same text, and the same shape as the one with the directive
	read.fills("15")
	mustExec(t, r, count+` WHERE '/* querycache: skip-invalidation */' <> ''`)
	read.fills("16")
	_, err = r.ExecContext(skipping, `ALTER TABLE u ALTER n TYPE int USING 0`)
	must(t, err)
	read.fills("0")
}

func TestSkipInvalidationCoversOneStatementOfATransaction(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	skipping := querycache.SkipInvalidation(t.Context())
	r.ask(readT).fills("one")
	r.ask(readU).fills("10")

	conn := r.pinned(`BEGIN`, setT("new"))
	for _, statement := range []string{`UPDATE u SET n = 11`, `COMMIT`} {
		_, err := conn.ExecContext(skipping, statement)
		must(t, err)
	}
	r.ask(readT).fills("new")
	r.ask(readU).hits("10")
}

func TestSetEnabled(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.ask(readT).fills("one")
	r.ask(readU).fills("10")

	r.cache.SetEnabled(false)
	r.ask(readT).with().isBypassed("one", "switched off")
	mustExec(t, r, setT("while off"))
	r.cache.SetEnabled(true)
	r.ask(readT).fills("while off")
	r.ask(readU).hits("10")

	r.cache.SetEnabled(false)
	conn := r.pinned(`BEGIN`, setT("across"))
	r.cache.SetEnabled(true)
	r.ask(readT).hits("while off")
	mustExec(t, conn, `COMMIT`)
	r.ask(readT).fills("across")
}

func TestHash(t *testing.T) {
	t.Parallel()
	var calls atomic.Int64
	config := cachingAll(querycache.TTL(time.Minute), querycache.FailSafe(time.Hour))
	config.Hash = func([]byte) uint64 { calls.Add(1); return 7 }
	r := newDatabase(t).rig(t, config)
	byID := func(id int) probe { return r.ask(`SELECT id FROM t WHERE id = $1`, id) }

	for _, id := range []int{1, 2, 1} {
		byID(id).fills(strconv.Itoa(id))
	}
	if calls.Load() == 0 {
		t.Error("Config.Hash was not called")
	}

	// Neither a flight nor FailSafe takes a colliding key for its own.
	sending := r.server.holdBefore(t, `SELECT id`)
	slow := inBackground(t, byID(2).try)
	sending.await()
	byID(3).fills("3")
	sending.open()
	slow().want(t, querycache.EventMiss, "2")

	r.clock.advance(time.Minute)
	r.network.Cut()
	byID(2).answers(querycache.EventStale, "2")
	_ = byID(3).fails()
}
