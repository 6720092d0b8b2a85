package redis

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
	"github.com/querycache/querycache/providers/redisstore"
)

func valueOf(f *harness.Fleet, key string) []byte {
	f.T.Helper()
	value, err := f.Redis.Get(f.T.Context(), key).Bytes()
	harness.Must(f.T, err)
	return value
}

func TestRedisDamagedEntryIsAReportedMiss(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease, harness.WithTiers(querycache.SharedTier))
	i := f.Start(func(c *querycache.Config) { c.MaxEntryBytes = 256 << 10 })

	for query, want := range map[string]string{
		harness.ReadT: "one",
		`SELECT repeat(v, 20000) FROM t WHERE id = 1`: strings.Repeat("one", 20000),
	} {
		read := i.Probe(t, query)
		key := f.EntryOf(read, want)
		sound := valueOf(f, key)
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
			f.Do("SET", key, entry)
			before := i.Cache.Stats().Errors
			if hit := read.Is(want); hit || i.Cache.Stats().Errors == before {
				t.Errorf("%s, %s: hit = %t with %d errors, want a miss and an error", query, damage, hit, i.Cache.Stats().Errors-before)
			}
			i.HitsInRedis(read, want)
		}
	}
	if err := i.Errors.Err(); err == nil || !strings.HasPrefix(err.Error(), "querycache:") {
		t.Errorf("OnEvent got %v, want the cache's own errors", err)
	}
}

func TestRedisKeyOfAnotherTypeIsReplaced(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease, harness.WithTiers(querycache.SharedTier))
	i := f.Start()
	read := i.Probe(t, harness.ReadT)
	key := f.EntryOf(read, "one")
	f.Do("DEL", key)
	f.Do("LPUSH", key, "foreign")
	read.Misses("one")
	if i.Errors.Err() == nil {
		t.Error("no error was reported")
	}
	read.StaysUntilHit("one")
}

// A collision of hashes puts one query's entry under another's key.
func TestRedisEntryOfAnotherQueryIsAMiss(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease, harness.WithTiers(querycache.SharedTier))
	i := f.Start()
	const query = `SELECT v FROM t WHERE id = $1`
	first, second := i.Probe(t, query, 1), i.Probe(t, query, 2)
	firstKey, secondKey := f.EntryOf(first, "one"), f.EntryOf(second, "two")
	f.Do("SET", secondKey, valueOf(f, firstKey))
	second.MissesThenHits("two")
	first.Hits("one")
}

func TestRedisEntryAboveTheReadersLimitIsAMiss(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	a, b := f.Start(), f.Start(func(c *querycache.Config) { c.MaxEntryBytes = 16 << 10 })
	const query = `SELECT repeat(v, 100000) FROM t WHERE id = 1`
	want := strings.Repeat("one", 100000)

	if size := len(valueOf(f, f.EntryOf(a.Probe(t, query), want))); size > len(want)/100 {
		t.Errorf("%d repetitive bytes take %d in Redis, want them compressed", len(want), size)
	}
	b.Probe(t, query).PassesThrough(want)
	if b.Errors.Err() == nil {
		t.Error("no error was reported")
	}
}

// detailOf decodes the detail of a notice, in which base64 would hide an argument.
func detailOf(t *testing.T, notice string) []byte {
	t.Helper()
	_, rest, found := strings.Cut(notice, "+")
	if !found {
		t.Fatalf("%s has no detail", notice)
	}
	encoded, _, _ := strings.Cut(rest, " ")
	detail, err := base64.RawURLEncoding.DecodeString(encoded)
	harness.Must(t, err)
	return detail
}

func TestRedisNamesHoldNoArguments(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	i := f.Start()
	const secret = "hunter2"
	feed := f.Redis.PSubscribe(t.Context(), "*")
	defer feed.Close()
	_, err := feed.Receive(t.Context())
	harness.Must(t, err)

	keys := []string{
		f.EntryOf(i.Probe(t, `SELECT count(*) FROM t WHERE v = $1`, secret), "0"),
		f.EntryOf(i.Probe(t, `SELECT count(*) FROM t WHERE v = '`+secret+`'`), "0"),
	}
	// The write has to find a row, or there is nothing to announce. It leaves the counts as they are.
	harness.MustExec(t, f.Bare(), `INSERT INTO t VALUES (4, $1)`, secret)
	harness.MustExec(t, i, `DELETE FROM t WHERE v = $1`, secret)
	message, err := feed.ReceiveTimeout(t.Context(), harness.LongTimeout)
	harness.Must(t, err)
	for _, key := range keys {
		f.Do("SET", key, bytes.ToUpper(valueOf(f, key)))
	}
	other := f.Start()
	other.Probe(t, `SELECT count(*) FROM t WHERE v = $1`, secret).Misses("0")

	for place, text := range map[string]any{
		"key names":  f.Keys(""),
		"metadata":   f.Redis.HGetAll(t.Context(), harness.MetaKey).Val(),
		"the feed":   message,
		"the detail": string(detailOf(t, fmt.Sprint(message))),
		"errors":     other.Errors.Err(),
	} {
		if strings.Contains(strings.ToLower(fmt.Sprint(text)), secret) {
			t.Errorf("an argument appears in %s: %q", place, text)
		}
	}
}

func TestRedisKeyspaceIsNeverWalkedOrFlushed(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	f.Do("SET", "someone else's", "kept")
	a, b := f.Start(), f.Start()
	harness.CheckCooperation(t, "one", a, b)
	harness.MustExec(t, a, `ALTER TABLE u ADD note text`)
	harness.Must(t, a.Cache.InvalidateTables(t.Context(), "t"))
	harness.Must(t, a.Cache.InvalidateTags(t.Context(), "tag"))
	harness.Must(t, a.Cache.InvalidateAll(t.Context()))
	f.Do("DEL", harness.MetaKey)
	harness.Eventually(t, "a new epoch starts", func() bool { return f.Redis.Exists(t.Context(), harness.MetaKey).Val() == 1 })
	harness.Must(t, a.Cache.Close())
	harness.Must(t, b.Cache.Close())

	if harness.CommandCalls(t, f.Redis, "publish") == 0 {
		t.Error("the statistics lack the cache's commands")
	}
	for _, command := range []string{"keys", "scan", "flushall", "flushdb"} {
		if n := harness.CommandCalls(t, f.Redis, command); n != 0 {
			t.Errorf("%s was called %d times", command, n)
		}
	}
	if got := string(valueOf(f, "someone else's")); got != "kept" {
		t.Errorf("a foreign key holds %q", got)
	}
}

func TestRedisEntriesAllExpire(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	i := f.Start()
	forever := querycache.Cacheable(t.Context(), querycache.TTL(100*365*24*time.Hour))
	key := f.EntryOf(i.Probe(t, harness.ReadT).Under(forever), "one")
	if ttl := f.Redis.TTL(t.Context(), key).Val(); ttl <= 0 || ttl > 24*time.Hour {
		t.Errorf("an entry lives for %v, want at most a day", ttl)
	}

	keys, fields := len(f.Keys("")), f.Redis.HLen(t.Context(), harness.MetaKey).Val()
	stores := i.Cache.Stats().Stores
	brief := querycache.Cacheable(t.Context(), querycache.TTL(500*time.Millisecond))
	const distinct = 300
	for n := range distinct {
		i.Probe(t, fmt.Sprintf(`SELECT n + %d FROM u WHERE id = 1`, n)).Under(brief).Misses(strconv.Itoa(10 + n))
	}
	if stored := i.Cache.Stats().Stores - stores; stored < distinct/2 {
		t.Fatalf("%d of %d results were stored", stored, distinct)
	}
	harness.Eventually(t, "the entries expire", func() bool { return len(f.Keys("")) == keys })
	if after := f.Redis.HLen(t.Context(), harness.MetaKey).Val(); after != fields {
		t.Errorf("reads took the metadata from %d fields to %d", fields, after)
	}
}

func TestRedisMetadataLevelsOff(t *testing.T) {
	t.Parallel()
	f := harness.NewFleet(harness.NewDatabase(t), harness.LongLease)
	job := harness.NewCache(t, harness.SharedConfig(redisstore.New(f.Redis), harness.LongLease))

	var tag int
	sizeAfterMoreTags := func(calls int) int64 {
		for range calls {
			tags := make([]string, 50)
			for i := range tags {
				tag++
				tags[i] = strconv.Itoa(tag)
			}
			harness.Must(t, job.InvalidateTags(t.Context(), tags...))
		}
		size, err := f.Redis.MemoryUsage(t.Context(), harness.MetaKey, 0).Result()
		harness.Must(t, err)
		return size
	}
	first, second := sizeAfterMoreTags(1100), sizeAfterMoreTags(1100)
	t.Logf("the metadata takes %d bytes after %d tags, and %d after %d", first, tag/2, second, tag)
	if second > first+first/10 {
		t.Errorf("the metadata grew from %d to %d bytes", first, second)
	}
	harness.CheckCooperation(t, "one", f.Start(), f.Start())
}
