package compat

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/compat/testdata/instance"
)

const (
	samplesSchema = `
		CREATE TABLE samples (
			id int PRIMARY KEY, revision int DEFAULT 0, yes bool, no bool, small int2, big int8, single float4, double float8,
			amount numeric(12, 3), label varchar(20), raw bytea, empty bytea, token uuid, document jsonb, list int[],
			day date, clock timestamp, moment timestamptz, span interval, object oid, nothing text);
		INSERT INTO samples VALUES (
			1, 0, true, false, -3, -9007199254740993, 1.5, -2.25e300,
			12345.678, 'größe', '\x00ff10', '', '` + someUUID + `', '{"a": [1, null]}', '{1,NULL,3}',
			'1969-07-20', '2001-02-03 04:05:06.789', '2024-06-01 12:00:00.000001+02', '1 day 2 hours', 42, NULL);
		INSERT INTO samples (id) VALUES (2)`

	// revise changes the answer to every sample.
	revise = "UPDATE samples SET revision = revision + 1"
)

// A sample is a query whose entry uses some part of the format.
type sample struct {
	name  string
	query instance.Request
}

var samples = []sample{
	{"every type", query("SELECT * FROM samples ORDER BY id")},
	{"by row", query("SELECT revision, label FROM samples WHERE id = $1", 1)},
	{"tags", tagged(query("SELECT sum(revision) FROM samples"), "one", "two")},
	{"compressed", query("SELECT revision, n, repeat('filler ', 20) FROM samples, generate_series(1, 100) n ORDER BY id, n")},
}

// noRows is apart from the samples, since no write changes its answer.
var noRows = query("SELECT label FROM samples WHERE id = $1", 0)

// An exchange is a storer and a finder of different builds, which keep entries only in Redis.
// So every query looks there, and every hit comes from there.
type exchange struct {
	site           *site
	storer, finder *node
}

func newExchange(t *testing.T, storer, finder build, constantHash bool) *exchange {
	t.Helper()
	site := newSite(t, samplesSchema)
	site.config.Tiers = querycache.SharedTier
	site.config.ConstantHash = constantHash
	return &exchange{site: site, storer: storer.start(t, site.config), finder: finder.start(t, site.config)}
}

// Whether the finder hits depends on whether the two build their keys alike. Either is allowed.
func TestEntriesSideBySide(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(t *testing.T, storer, finder build) {
		e := newExchange(t, storer, finder, false)
		queries := []instance.Request{noRows}
		for _, sample := range samples {
			queries = append(queries, sample.query)
		}
		for _, query := range queries {
			want := e.site.truth(t, query)
			e.storer.warm(t, query, want)
			e.finder.expect(t, query, want)
			e.finder.warm(t, query, want)
			e.storer.expect(t, query, want)
		}
	})
}

// With a constant hash the finder comes upon the storer's entry whatever it asks for.
func TestEntriesUnderOneRedisKey(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(t *testing.T, storer, finder build) {
		e := newExchange(t, storer, finder, true)
		for _, sample := range samples {
			t.Run(sample.name, func(t *testing.T) {
				for _, asked := range []instance.Request{sample.query, noRows} {
					stored := e.store(t, e.storer, sample.query)
					want := e.site.truth(t, asked)
					e.finder.expect(t, asked, want)
					e.finder.warm(t, asked, want)
					if key := e.onlyEntry(t).key; key != stored.key {
						t.Fatalf("the two sides used the keys %s and %s, so neither met the other's entry", stored.key, key)
					}
				}
			})
		}
	})
}

// The storer's bytes, as they are, lie under the Redis key that the finder asks for.
func TestEntriesCopiedToTheOthersKey(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(t *testing.T, storer, finder build) {
		e := newExchange(t, storer, finder, false)
		for _, sample := range samples {
			t.Run(sample.name, func(t *testing.T) {
				foreign := e.store(t, e.storer, sample.query)
				for _, asked := range []instance.Request{sample.query, noRows} {
					own := e.store(t, e.finder, asked)
					e.put(t, own.key, foreign.value)
					want := e.site.truth(t, asked)
					e.finder.expect(t, asked, want)
					e.finder.warm(t, asked, want)
				}
			})
		}
	})
}

// An entry holds a digest of its full key, so where keys have changed the tests above end in
// misses, and would pass even if the rows were misread. Here the release's entry is given the
// checkout's digest, as if keys had not changed. The checkout must then serve it until a write.
func TestReleasedEntriesOpen(t *testing.T) {
	t.Parallel()
	for _, release := range releases {
		t.Run(release.name, func(t *testing.T) {
			t.Parallel()
			e := newExchange(t, release, checkout, false)
			// serve plants the release's entry for a query, and has the checkout answer that query.
			serve := func(t *testing.T, query instance.Request) (planted entry, missed []string) {
				foreign := e.store(t, e.storer, query)
				own := e.store(t, e.finder, query)
				planted = entry{key: own.key, value: withKeyDigest(t, foreign.value, own.value)}
				e.put(t, planted.key, planted.value)
				if e.finder.expect(t, query, e.site.truth(t, query)) != instance.FromRedis {
					missed = []string{describe(query)}
				}
				return planted, missed
			}

			t.Run("no rows", func(t *testing.T) {
				eventuallyHits(t, func() []string {
					_, missed := serve(t, noRows)
					return missed
				})
			})
			for _, sample := range samples {
				t.Run(sample.name, func(t *testing.T) {
					eventuallyHits(t, func() []string {
						planted, missed := serve(t, sample.query)
						e.finder.do(t, write(revise))
						e.put(t, planted.key, planted.value)
						e.finder.expect(t, sample.query, e.site.truth(t, sample.query))
						return missed
					})
				})
			}
		})
	}
}

// An entry is a key in Redis with its value.
type entry struct {
	key   string
	value []byte
}

// store leaves one entry in Redis, which a node has stored for a query and had a hit on.
func (e *exchange) store(t *testing.T, n *node, query instance.Request) entry {
	t.Helper()
	for _, key := range e.entryKeys(t) {
		must(t, redisAdmin.Del(t.Context(), key).Err())
	}
	n.warm(t, query, e.site.truth(t, query))
	return e.onlyEntry(t)
}

func (e *exchange) onlyEntry(t *testing.T) entry {
	t.Helper()
	keys := e.entryKeys(t)
	if len(keys) != 1 {
		t.Fatalf("Redis holds the entries %q, want one", keys)
	}
	value, err := redisAdmin.Get(t.Context(), keys[0]).Bytes()
	must(t, err)
	return entry{key: keys[0], value: value}
}

func (e *exchange) entryKeys(t *testing.T) []string {
	t.Helper()
	keys, err := redisAdmin.Keys(t.Context(), e.site.config.Prefix+"e:*").Result()
	must(t, err)
	return keys
}

func (e *exchange) put(t *testing.T, key string, value []byte) {
	t.Helper()
	must(t, redisAdmin.Set(t.Context(), key, value, time.Hour).Err())
}

// keyDigestOffsets says where each format has the SHA-256 of the full key, by the bytes that
// its entries begin with. The layouts are in docs/redis.md.
var keyDigestOffsets = map[string]int{
	"qc\x01": 4,
}

// keyDigest returns the part of value that is the digest of its key.
func keyDigest(t *testing.T, value []byte) []byte {
	t.Helper()
	for format, offset := range keyDigestOffsets {
		if bytes.HasPrefix(value, []byte(format)) {
			return value[offset : offset+sha256.Size]
		}
	}
	t.Fatalf("an entry begins with %.3q: add its format to keyDigestOffsets", value)
	return nil
}

// withKeyDigest returns a copy of value that has the key digest of donor, and a checksum to match.
func withKeyDigest(t *testing.T, value, donor []byte) []byte {
	t.Helper()
	body := bytes.Clone(value[:len(value)-crc32.Size])
	copy(keyDigest(t, body), keyDigest(t, donor))
	return binary.LittleEndian.AppendUint32(body, crc32.Checksum(body, crc32.MakeTable(crc32.Castagnoli)))
}
