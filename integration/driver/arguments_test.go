package driver

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"math"
	"math/big"
	"net/netip"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/querycache/querycache/integration/harness"
)

type namedInt int

// A secretValuer keeps its value where only its method can find it.
type secretValuer struct{ get func() (driver.Value, error) }

func (v secretValuer) Value() (driver.Value, error) { return v.get() }

func valuerOf(value driver.Value) secretValuer {
	return secretValuer{func() (driver.Value, error) { return value, nil }}
}

type argumentCase struct {
	query string
	args  []any // each is tried in turn on one cache, so a key that confuses two shows
}

var (
	noon = time.Date(2024, time.June, 1, 12, 0, 0, 0, time.UTC)

	// Everyday arguments, which must be cached wherever pgx accepts them.
	everydayArguments = []argumentCase{
		{`SELECT v FROM t WHERE id = $1`, []any{
			1, 2, int8(3), int16(1), int32(2), int64(3), uint8(1), uint32(2), uint64(3), "1", nil,
			new(1), new(2), (*int)(nil),
			sql.NullInt64{Int64: 1, Valid: true}, sql.NullInt64{Int64: 1}, sql.Null[int64]{V: 2, Valid: true},
			pgtype.Int4{Int32: 1, Valid: true}, pgtype.Int4{Int32: 2, Valid: true}, pgtype.Int4{Int32: 2},
			sql.Named("id", 1), sql.Named("id", 2),
		}},
		{`SELECT $1::int8`, []any{int64(1 << 53), int64(1<<53 + 1), int64(math.MinInt64), int64(-1)}},
		{`SELECT $1::float8`, []any{0.0, math.Copysign(0, -1), math.NaN(), math.Inf(1), 0.1, float32(0.1)}},
		{`SELECT $1::bool`, []any{true, false, nil}},
		{`SELECT $1::text`, []any{"", nil, "<nil>", "a", "A", "a ", "żółć", "'; --", new("b"), sql.NullString{String: "c", Valid: true}}},
		{`SELECT $1::bytea`, []any{[]byte(nil), []byte{}, []byte{0}, []byte{0, 0}}},
		{`SELECT $1::timestamptz`, []any{noon, noon.Add(time.Microsecond), time.Time{}, &noon}},
		// One instant in two zones is two timestamps.
		{`SELECT $1::timestamp`, []any{noon, noon.In(time.FixedZone("", 3600))}},
		{`SELECT v FROM t WHERE id = ANY($1) ORDER BY id`, []any{[]int{1, 2}, []int{12}, []int32{2, 3}, []int64{3}, []int{}, []int(nil)}},
		{`SELECT $1::text[]`, []any{[]string{"a", "b"}, []string{"ab"}, []string{"a b"}, []string{"ab", ""}, []string{""}, []string{}, []string(nil)}},
		{`SELECT @a::int - @b::int`, []any{pgx.NamedArgs{"a": 1, "b": 2}, pgx.NamedArgs{"a": 2, "b": 1}, pgx.NamedArgs{"a": 2}}},
		{`SELECT v FROM t WHERE id = @id`, []any{pgx.NamedArgs{"id": 1}, pgx.NamedArgs{"id": 2}, pgx.StrictNamedArgs{"id": 3}}},
	}

	// Unusual or wrong arguments, which need only behave as they do without the cache.
	unusualArguments = []argumentCase{
		{`SELECT v FROM t WHERE id = $1`, []any{
			namedInt(1), namedInt(2), new(new(1)), new(new(2)), valuerOf(int64(1)), valuerOf(int64(2)), valuerOf(nil),
			(*sql.NullInt64)(nil), secretValuer{func() (driver.Value, error) { return nil, errors.New("no value") }},
			"one", 1.5, uint64(math.MaxUint64), struct{ X int }{1}, true,
		}},
		{`SELECT $1::text`, []any{"a\x00b", "\xff", 1, []byte("a"), time.Second, noon}},
		{`SELECT $1::interval`, []any{time.Second, time.Minute, int64(time.Second)}},
		{`SELECT $1::numeric`, []any{
			pgtype.Numeric{Int: big.NewInt(15), Exp: -1, Valid: true}, pgtype.Numeric{Int: big.NewInt(16), Exp: -1, Valid: true}, "1.50",
		}},
		{`SELECT $1::inet`, []any{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")}},
		{`SELECT $1::uuid`, []any{[16]byte{1}, [16]byte{2}, pgtype.UUID{Bytes: [16]byte{3}, Valid: true}}},
		{`SELECT $1::int[]`, []any{[][]int{{1, 2}, {3, 4}}, [][]int{{1}, {2}, {3}, {4}}, []*int{new(1), nil}, []any{1, nil}, [2]int{1, 2}}},
		{`SELECT $1::jsonb`, []any{
			map[string]any{"a": 1}, map[string]any{"a": "1"}, map[string]any{}, map[string]any(nil), json.RawMessage(`[1]`),
			struct{ A int }{1}, struct{ A int }{2}, struct{ B int }{1},
			struct {
				A int `json:"renamed"`
			}{1},
		}},
		{`SELECT v FROM t WHERE id = @id`, []any{pgx.StrictNamedArgs{"id": 1, "extra": 2}, pgx.NamedArgs{}, pgx.NamedArgs(nil)}},
	}
)

func TestArgumentsBehaveAsInBarePgx(t *testing.T) {
	d := harness.NewDatabase(t)
	harness.InEveryMode(t, func(t *testing.T, mode harness.ConnOption) {
		c := d.Compare(t, mode)
		for _, tc := range everydayArguments {
			for _, arg := range tc.args {
				c.Cached(t, tc.query, arg)
			}
		}
		for _, tc := range unusualArguments {
			for _, arg := range tc.args {
				c.Query(t, tc.query, arg)
			}
		}
		for _, args := range [][]any{{"a", "bc"}, {"ab", "c"}, {"", "abc"}, {nil, "abc"}} {
			c.Cached(t, `SELECT $1::text, $2::text`, args...)
		}
		for _, args := range [][]any{{}, {1, 2}} {
			c.Query(t, `SELECT v FROM t WHERE id = $1`, args...)
		}
	})
}

func TestQueryModeAsArgument(t *testing.T) {
	c := harness.NewDatabase(t).Compare(t)
	// The modes disagree on the type of an untyped parameter, so they cannot share entries.
	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol} {
		c.Cached(t, `SELECT v FROM t WHERE id = $1`, mode, 1)
		c.Cached(t, `SELECT v FROM t WHERE id = @id`, mode, pgx.NamedArgs{"id": 2})
		c.Query(t, `SELECT $1`, mode, 1)
	}
}

func TestArgumentsAreKeyedByTheirCurrentValue(t *testing.T) {
	c := harness.NewDatabase(t).Compare(t)
	id, ids, named := 0, []int{0}, pgx.NamedArgs{}
	valuer := &secretValuer{func() (driver.Value, error) { return int64(id), nil }}
	for id = 1; id <= 3; id++ {
		ids[0], named["id"] = id, id
		c.Cached(t, `SELECT v FROM t WHERE id = $1`, &id)
		c.Cached(t, `SELECT v FROM t WHERE id = ANY($1)`, ids)
		c.Cached(t, `SELECT v FROM t WHERE id = @id`, named)
		c.Query(t, `SELECT v FROM t WHERE id = $1`, valuer)
	}
}

func TestWriteWithNamedArgsInvalidatesItsTableOnly(t *testing.T) {
	p := harness.NewDatabase(t).Wrapped(harness.CacheAll())
	p.Probe(t, harness.ReadT).MissesThenHits("one")
	p.Probe(t, harness.ReadU).MissesThenHits("10")
	harness.MustExec(t, p, `UPDATE t SET v=@v WHERE id=@id`, pgx.NamedArgs{"v": "new", "id": 1})
	p.Probe(t, harness.ReadT).MissesThenHits("new")
	p.Probe(t, harness.ReadU).Hits("10")
}
