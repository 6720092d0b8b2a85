package record

import (
	"bytes"
	"crypto/sha256"
	"database/sql/driver"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowset"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

const limit = 1 << 20

// column is driver.Rows with one column.
type column []driver.Value

func (*column) Columns() []string                                 { return []string{"v"} }
func (*column) Close() error                                      { return nil }
func (*column) ColumnTypeDatabaseTypeName(int) string             { return "NUMERIC" }
func (*column) ColumnTypeScanType(int) reflect.Type               { return reflect.TypeFor[float64]() }
func (*column) ColumnTypePrecisionScale(int) (int64, int64, bool) { return 10, -2, true }

func (c *column) Next(dest []driver.Value) error {
	if len(*c) == 0 {
		return io.EOF
	}
	dest[0], *c = (*c)[0], (*c)[1:]
	return nil
}

func samples(t testing.TB) map[string]*Record {
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	at := time.Date(2024, 7, 1, 12, 0, 0, 123456000, time.UTC)
	records := map[string]*Record{}
	for name, values := range map[string]column{
		"entry-v1.bin": {
			nil, true, false, int64(math.MinInt64), math.NaN(), math.Inf(-1), "", "é\x00", []byte{}, []byte(nil), []byte{1},
			at, at.Local(), at.In(time.FixedZone("x", -5400)), at.In(berlin), at.AddDate(-6000, 0, 0),
		},
		"entry-v1-compressed.bin": {strings.Repeat("compressible ", 2000)},
	} {
		var stream rowset.Stream
		stream.ReadAhead(&values, result.ReadAhead{Limit: limit, Memo: new(result.Memo)})
		records[name] = &Record{
			Key: sha256.Sum256([]byte(name)), Stamp: providers.Position{Epoch: 1 << 50, Seq: 7},
			Loaded: time.Second, Stored: 2 * time.Second, Lifetime: time.Minute, Slots: []version.Slot{version.Tag("a")}, Rows: stream.Rows(),
		}
	}
	return records
}

func encode(t testing.TB, r *Record) []byte {
	t.Helper()
	encoded, ok := r.Encode()
	if !ok {
		t.Fatal("the format cannot hold the record")
	}
	return encoded
}

func describe(r *Record) string {
	set, _ := r.Rows.(*rowset.Set)
	s := fmt.Sprint(r.Key, r.Stamp, r.Loaded, r.Stored, r.Lifetime, r.Slots, set.Columns())
	for i := range set.Len() {
		for j := range set.Columns() {
			s += fmt.Sprintf(" %T %#[1]v %[1]v", set.Value(i, j))
		}
	}
	return s
}

func TestFormatVersion1(t *testing.T) {
	for name, want := range samples(t) {
		golden, err := os.ReadFile("../../testdata/formats/" + name)
		if err != nil {
			t.Fatal(err)
		}
		for _, encoded := range [][]byte{golden, encode(t, want)} {
			got, err := Decode(encoded, limit, rowset.Decode)
			if err != nil || describe(got) != describe(want) || len(encoded) > 1000 {
				t.Fatalf("%s: %d bytes decode to %v, error %v", name, len(encoded), got, err)
			}
		}
		// A compressor may improve. Everything else must stay as older releases read it.
		if golden[3] == plain && !bytes.Equal(encode(t, want), golden) {
			t.Errorf("%s is no longer what Encode writes", name)
		}
	}
}

func TestDamageIsNoticed(t *testing.T) {
	for name, r := range samples(t) {
		whole := encode(t, r)
		for i := range whole {
			flipped := bytes.Clone(whole)
			flipped[i] ^= 4
			for _, damaged := range [][]byte{whole[:i], flipped} {
				if _, err := Decode(damaged, limit, rowset.Decode); err == nil {
					t.Errorf("%s: damage at byte %d went unnoticed", name, i)
				}
			}
		}
		if _, err := Decode(whole, 200, rowset.Decode); err == nil {
			t.Errorf("%s fits in 200 bytes", name)
		}
	}
}

// FuzzDecode mends the checksum, so that the fuzzer gets past it.
func FuzzDecode(f *testing.F) {
	for _, r := range samples(f) {
		encoded := encode(f, r)
		f.Add(encoded[:len(encoded)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := Decode(binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, checksum)), limit, rowset.Decode)
		if err != nil {
			return
		}
		again, err := Decode(encode(t, r), limit, rowset.Decode)
		if err != nil || again.Rows.Len() != r.Rows.Len() || r.Rows.Size() > 2*limit {
			t.Errorf("a record of %d bytes was accepted but does not survive encoding: %v", r.Rows.Size(), err)
		}
	})
}
