package integration

import (
	"bytes"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// entryOf wants a miss, and returns the key under which Redis then holds the result.
func (f *fleet) entryOf(p probe, want string) (key string) {
	f.t.Helper()
	before := f.keys(entryPrefix)
	p.misses(want)
	eventually(f.t, "the entry is in Redis", func() bool {
		for _, key = range f.keys(entryPrefix) {
			if !slices.Contains(before, key) {
				return true
			}
		}
		return false
	})
	return key
}

func (f *fleet) get(key string) []byte {
	f.t.Helper()
	value, err := f.redis.Get(f.t.Context(), key).Bytes()
	must(f.t, err)
	return value
}

func TestRedisDamagedEntryIsAReportedMiss(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady, withTiers(querycache.SharedTier))
	i := f.start(func(c *querycache.Config) { c.MaxEntryBytes = 256 << 10 })

	for query, want := range map[string]string{
		readT: "one",
		`SELECT repeat(v, 20000) FROM t WHERE id = 1`: strings.Repeat("one", 20000),
	} {
		read := i.probe(t, query)
		key := f.entryOf(read, want)
		sound := f.get(key)
		damaged := map[string][]byte{
			"empty":     {},
			"foreign":   []byte(`{"rows": [["two"]]}`),
			"extended":  append(slices.Clone(sound), 0),
			"oversized": append(slices.Clone(sound), make([]byte, 4<<20)...),
		}
		for at := range sound {
			// The header, which names the format, is damaged at every byte.
			if at < 16 || at%13 == 0 || at == len(sound)-1 {
				flipped := slices.Clone(sound)
				flipped[at] ^= 1 << (at % 8)
				damaged[fmt.Sprint("changed at byte ", at)] = flipped
				damaged[fmt.Sprint("cut at byte ", at)] = sound[:at]
			}
		}
		for damage, entry := range damaged {
			f.do("SET", key, entry)
			before := i.cache.Stats().Errors
			if hit := read.is(want); hit || i.cache.Stats().Errors == before {
				t.Errorf("%s, %s: hit = %t with %d errors, want a miss and an error", query, damage, hit, i.cache.Stats().Errors-before)
			}
			i.hitsInRedis(read, want)
		}
	}
	if err := i.reported.joined(); err == nil || !strings.HasPrefix(err.Error(), "querycache:") {
		t.Errorf("OnEvent got %v, want the cache's own errors", err)
	}
}

func TestRedisKeyOfAnotherTypeIsReplaced(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady, withTiers(querycache.SharedTier))
	i := f.start()
	read := i.probe(t, readT)
	key := f.entryOf(read, "one")
	f.do("DEL", key)
	f.do("LPUSH", key, "foreign")
	read.misses("one")
	if i.reported.joined() == nil {
		t.Error("no error was reported")
	}
	read.staysUntilHit("one")
}

// A collision of hashes puts one query's entry under another's key.
func TestRedisEntryOfAnotherQueryIsAMiss(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady, withTiers(querycache.SharedTier))
	i := f.start()
	const query = `SELECT v FROM t WHERE id = $1`
	first, second := i.probe(t, query, 1), i.probe(t, query, 2)
	firstKey, secondKey := f.entryOf(first, "one"), f.entryOf(second, "two")
	f.do("SET", secondKey, f.get(firstKey))
	second.fills("two")
	first.hits("one")
}

func TestRedisEntryAboveTheReadersLimitIsAMiss(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	a, b := f.start(), f.start(func(c *querycache.Config) { c.MaxEntryBytes = 16 << 10 })
	const query = `SELECT repeat(v, 100000) FROM t WHERE id = 1`
	want := strings.Repeat("one", 100000)

	if size := len(f.get(f.entryOf(a.probe(t, query), want))); size > len(want)/100 {
		t.Errorf("%d repetitive bytes take %d in Redis, want them compressed", len(want), size)
	}
	b.probe(t, query).passesThrough(want)
	if b.reported.joined() == nil {
		t.Error("no error was reported")
	}
}

func TestRedisNamesHoldNoArguments(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	i := f.start()
	const secret = "hunter2"
	feed := f.redis.PSubscribe(t.Context(), "*")
	defer feed.Close()
	_, err := feed.Receive(t.Context())
	must(t, err)

	keys := []string{
		f.entryOf(i.probe(t, `SELECT count(*) FROM t WHERE v = $1`, secret), "0"),
		f.entryOf(i.probe(t, `SELECT count(*) FROM t WHERE v = '`+secret+`'`), "0"),
	}
	mustExec(t, i, `UPDATE t SET v = $1 WHERE v = $1`, secret)
	message, err := feed.ReceiveMessage(t.Context())
	must(t, err)
	for _, key := range keys {
		f.do("SET", key, bytes.ToUpper(f.get(key)))
	}
	other := f.start()
	other.probe(t, `SELECT count(*) FROM t WHERE v = $1`, secret).misses("0")

	for place, text := range map[string]any{
		"key names": f.keys(""),
		"metadata":  f.redis.HGetAll(t.Context(), metaKey).Val(),
		"the feed":  message,
		"errors":    other.reported.joined(),
	} {
		if strings.Contains(strings.ToLower(fmt.Sprint(text)), secret) {
			t.Errorf("an argument appears in %s: %q", place, text)
		}
	}
}

func TestRedisKeyspaceIsNeverWalkedOrFlushed(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	f.do("SET", "someone else's", "kept")
	a, b := f.start(), f.start()
	checkCooperation(t, "one", a, b)
	mustExec(t, a, `ALTER TABLE u ADD note text`)
	must(t, a.cache.InvalidateTables(t.Context(), "t"))
	must(t, a.cache.InvalidateTags(t.Context(), "tag"))
	must(t, a.cache.InvalidateAll(t.Context()))
	f.do("DEL", metaKey)
	eventually(t, "a new epoch starts", func() bool { return f.redis.Exists(t.Context(), metaKey).Val() == 1 })
	must(t, a.cache.Close())
	must(t, b.cache.Close())

	if commandCalls(t, f.redis, "publish") == 0 {
		t.Error("the statistics lack the cache's commands")
	}
	for _, command := range []string{"keys", "scan", "flushall", "flushdb"} {
		if n := commandCalls(t, f.redis, command); n != 0 {
			t.Errorf("%s was called %d times", command, n)
		}
	}
	if got := string(f.get("someone else's")); got != "kept" {
		t.Errorf("a foreign key holds %q", got)
	}
}

func TestRedisEntriesAllExpire(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	i := f.start()
	forever := querycache.Cacheable(t.Context(), querycache.TTL(100*365*24*time.Hour))
	key := f.entryOf(i.probe(t, readT).under(forever), "one")
	if ttl := f.redis.TTL(t.Context(), key).Val(); ttl <= 0 || ttl > 24*time.Hour {
		t.Errorf("an entry lives for %v, want at most a day", ttl)
	}

	keys, fields := len(f.keys("")), f.redis.HLen(t.Context(), metaKey).Val()
	stores := i.cache.Stats().Stores
	brief := querycache.Cacheable(t.Context(), querycache.TTL(500*time.Millisecond))
	const distinct = 300
	for n := range distinct {
		i.probe(t, fmt.Sprintf(`SELECT n + %d FROM u WHERE id = 1`, n)).under(brief).misses(strconv.Itoa(10 + n))
	}
	if stored := i.cache.Stats().Stores - stores; stored < distinct/2 {
		t.Fatalf("%d of %d results were stored", stored, distinct)
	}
	eventually(t, "the entries expire", func() bool { return len(f.keys("")) == keys })
	if after := f.redis.HLen(t.Context(), metaKey).Val(); after != fields {
		t.Errorf("reads took the metadata from %d fields to %d", fields, after)
	}
}

func TestRedisMetadataLevelsOff(t *testing.T) {
	t.Parallel()
	f := newFleet(newDatabase(t), steady)
	job := newCache(t, sharing(redisstore.New(f.redis), steady))

	var tag int
	sizeAfterMoreTags := func(calls int) int64 {
		for range calls {
			tags := make([]string, 50)
			for i := range tags {
				tag++
				tags[i] = strconv.Itoa(tag)
			}
			must(t, job.InvalidateTags(t.Context(), tags...))
		}
		size, err := f.redis.MemoryUsage(t.Context(), metaKey, 0).Result()
		must(t, err)
		return size
	}
	first, second := sizeAfterMoreTags(1100), sizeAfterMoreTags(1100)
	t.Logf("the metadata takes %d bytes after %d tags, and %d after %d", first, tag/2, second, tag)
	if second > first+first/10 {
		t.Errorf("the metadata grew from %d to %d bytes", first, second)
	}
	checkCooperation(t, "one", f.start(), f.start())
}
