package driver

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/harness"
)

func nested(open, core, closing string, depth int) string {
	return strings.Repeat(open, depth) + core + strings.Repeat(closing, depth)
}

func TestHostileSQLGetsTheServersAnswer(t *testing.T) {
	c := harness.NewDatabase(t).Compare(t)
	for name, query := range map[string]string{
		"sum":             "SELECT 1" + strings.Repeat("+1", 50_000),
		"union":           "SELECT 1" + strings.Repeat(" UNION ALL SELECT 1", 50_000),
		"casts":           "SELECT 1" + strings.Repeat("::int", 50_000),
		"joins":           "SELECT 1 FROM t" + strings.Repeat(" CROSS JOIN t", 50_000),
		"negations":       "SELECT " + strings.Repeat("NOT ", 3_000) + "true",
		"brackets":        "SELECT " + nested("(", "1", ")", 50_000),
		"subqueries":      "SELECT " + nested("(SELECT ", "1", ")", 20_000),
		"calls":           "SELECT " + nested("abs(", "1", ")", 1_000),
		"comments":        "SELECT 1 " + nested("/* ", "", " */", 50_000),
		"long literal":    "SELECT length('" + strings.Repeat("x", 3<<20) + "')",
		"long list":       "SELECT v FROM t WHERE id IN (1" + strings.Repeat(",0", 20_000) + ")",
		"open string":     "SELECT 'open",
		"open dollars":    "SELECT $a$ open",
		"open comment":    "SELECT 1 /* open",
		"closing bracket": "SELECT 1" + strings.Repeat(")", 1_000),
		"invalid UTF-8":   "SELECT '\xff\xfe'",
		"only NUL":        "\x00",
	} {
		t.Run(name, func(t *testing.T) { c.Query(t, query) })
	}
	c.Cached(t, harness.ReadT)
}

// The parser stops at a NUL byte, and would take these for the cached query.
func TestTextAfterNULIsNotIgnored(t *testing.T) {
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		c.Cached(t, harness.ReadT)
		if want, hit := c.Query(t, harness.ReadT+"\x00 AND false"); !want.Failed() || hit {
			t.Errorf("failed: %t, hit: %t; want the server's error", want.Failed(), hit)
		}
	})
}

func TestWritesTooHardToParseStillInvalidate(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	for want, statement := range map[string]string{
		"1500": "UPDATE t SET v = 1" + strings.Repeat("+1", 1499),
		"deep": "UPDATE t SET v = " + nested("(", "'deep'", ")", 5_000),
		"long": "SELECT length('" + strings.Repeat("x", 3<<20) + "'); UPDATE t SET v = 'long'",
	} {
		harness.MustExec(t, p, statement)
		p.Probe(t, harness.ReadT).MissesThenHits(want)
	}
}

func TestBulkInsertInvalidatesItsTableOnly(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	count := p.Probe(t, `SELECT count(*) FROM t`)
	count.MissesThenHits("3")
	p.Probe(t, harness.ReadU).MissesThenHits("10")

	values := make([]string, 40_000)
	for i := range values {
		values[i] = fmt.Sprintf("(%d, 'some words of row %[1]d')", 100+i)
	}
	harness.MustExec(t, p, "INSERT INTO t VALUES "+strings.Join(values, ", "))
	count.MissesThenHits("40003")
	p.Probe(t, harness.ReadU).Hits("10")
}

func TestBadConfigIsRefusedByName(t *testing.T) {
	for _, tc := range []struct {
		field  string
		config querycache.Config
	}{
		{"MaxBytes", querycache.Config{MaxBytes: -1}},
		{"MaxEntryBytes", querycache.Config{MaxEntryBytes: -1}},
		{"SchemaInterval", querycache.Config{SchemaInterval: -time.Second}},
		{"CommitGrace", querycache.Config{CommitGrace: -time.Second}},
		{"Strict", querycache.Config{Strict: true}},
		{"Policy", querycache.Config{Policy: querycache.CacheAll(querycache.TTL(0))}},
		{"Policy", querycache.Config{Policy: querycache.CacheAll(querycache.TTL(-time.Second))}},
	} {
		cache, err := querycache.New(tc.config)
		if cache != nil || err == nil || !strings.HasPrefix(err.Error(), "querycache:") || !strings.Contains(err.Error(), tc.field) {
			t.Errorf("got error %v, want one of querycache's that names %s", err, tc.field)
		}
	}
}
