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
		set, _, _ := result.Read(&values, limit, new(result.Memo))
		records[name] = &Record{
			Key: sha256.Sum256([]byte(name)), Stamp: providers.Position{Epoch: 1 << 50, Seq: 7},
			Loaded: time.Second, Stored: 2 * time.Second, Lifetime: time.Minute, Slots: []version.Slot{version.Tag("a")}, Set: set,
		}
	}
	return records
}

func describe(r *Record) string {
	s := fmt.Sprint(r.Key, r.Stamp, r.Loaded, r.Stored, r.Lifetime, r.Slots, r.Set.Columns())
	for i := range r.Set.Len() {
		for j := range r.Set.Columns() {
			s += fmt.Sprintf(" %T %#[1]v %[1]v", r.Set.Value(i, j))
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
		for _, encoded := range [][]byte{golden, want.Encode()} {
			got, err := Decode(encoded, limit)
			if err != nil || describe(got) != describe(want) || len(encoded) > 1000 {
				t.Fatalf("%s: %d bytes decode to %v, error %v", name, len(encoded), got, err)
			}
		}
		// A compressor may improve. Everything else must stay as older releases read it.
		if golden[3] == plain && !bytes.Equal(want.Encode(), golden) {
			t.Errorf("%s is no longer what Encode writes", name)
		}
	}
}

func TestDamageIsNoticed(t *testing.T) {
	for name, r := range samples(t) {
		whole := r.Encode()
		for i := range whole {
			flipped := bytes.Clone(whole)
			flipped[i] ^= 4
			for _, damaged := range [][]byte{whole[:i], flipped} {
				if _, err := Decode(damaged, limit); err == nil {
					t.Errorf("%s: damage at byte %d went unnoticed", name, i)
				}
			}
		}
		if _, err := Decode(whole, 200); err == nil {
			t.Errorf("%s fits in 200 bytes", name)
		}
	}
}

// FuzzDecode mends the checksum, so that the fuzzer gets past it.
func FuzzDecode(f *testing.F) {
	for _, r := range samples(f) {
		encoded := r.Encode()
		f.Add(encoded[:len(encoded)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := Decode(binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, checksum)), limit)
		if err != nil {
			return
		}
		again, err := Decode(r.Encode(), limit)
		if err != nil || again.Set.Len() != r.Set.Len() || r.Set.Size() > 2*limit {
			t.Errorf("a record of %d bytes was accepted but does not survive encoding: %v", r.Set.Size(), err)
		}
	})
}
