package change

import (
	"bytes"
	"encoding/hex"
	"math"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/providers"
)

// goldenDetail is what detail-v1.txt holds. It has each op, and each way to number a column or a field.
var goldenDetail = Detail{
	Tables: []providers.Slot{posts, users},
	Changes: []Change{
		{Table: posts, Op: Insert, Unreferenced: true, New: Pins{{ValueOf(1), []uint64{7}}, {NullnessOf(2), []uint64{1}}}},
		{Table: posts, Op: Insert},
		{
			Table: posts, Op: Update, Columns: Column(1) | Column(31) | Column(32) | Column(64) | RowVersion,
			Old: Pins{{ValueOf(1600), []uint64{1, 300, math.MaxUint64}}}, New: Pins{{Partition, []uint64{16384}}},
		},
		{Table: users, Op: Update, Columns: EveryColumn},
		{Table: users, Op: Delete, Old: Pins{{ValueOf(1), []uint64{}}}},
	},
}

// goldenBytes reads the file, whose lines have bytes in hexadecimal and then a comment.
func goldenBytes(t testing.TB) (b []byte) {
	t.Helper()
	text, err := os.ReadFile("../../testdata/formats/detail-v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		digits, _, _ := strings.Cut(line, "#")
		b, err = hex.AppendDecode(b, []byte(strings.Join(strings.Fields(digits), "")))
		if err != nil {
			t.Fatal(err)
		}
	}
	return b
}

// Two releases that read a detail differently miss each other's invalidations. A change here needs a
// new formatVersion, and a new file.
func TestFormatVersion1(t *testing.T) {
	golden := goldenBytes(t)
	encoded := goldenDetail.Encode()
	if !bytes.Equal(encoded, golden) {
		t.Errorf("Encode = %x, want %x", encoded, golden)
	}
	decoded := DecodeDetail(golden)
	if !reflect.DeepEqual(decoded, goldenDetail) {
		t.Errorf("DecodeDetail = %+v, want %+v", decoded, goldenDetail)
	}
}

func TestADamagedDetailNarrowsNothing(t *testing.T) {
	golden := goldenBytes(t)
	huge := []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f}
	// This is a detail up to the op of its one change, and then up to the field of that change's one pin.
	toOp := []byte{1, 1, 5, 1, 5}
	toField := slices.Concat(toOp, []byte{byte(Delete), 0, 1})
	damaged := map[string][]byte{
		"a later format":          slices.Concat([]byte{2}, golden[1:]),
		"a byte too many":         slices.Concat(golden, []byte{0}),
		"a slot out of range":     Detail{Tables: []providers.Slot{providers.Slots}}.Encode(),
		"a table out of range":    Detail{Changes: []Change{{Table: providers.Slots}}}.Encode(),
		"an unknown op":           slices.Concat(toOp, []byte{3, 0, 0, 0}),
		"an unreferenced delete":  slices.Concat(toOp, []byte{6, 0, 0, 0}),
		"an unknown flag":         slices.Concat(toOp, []byte{8, 0, 0, 0}),
		"a field out of range":    slices.Concat(toField, []byte{0x80, 0x80, 0x04, 0, 0}),
		"a huge number of tables": slices.Concat([]byte{1}, huge),
		"a huge number of values": slices.Concat(toField, []byte{2}, huge),
		"a value beyond 64 bits":  slices.Concat(toField, []byte{2, 1, 0xff}, huge, []byte{0}),
	}
	for length := range golden {
		damaged["only "+hex.EncodeToString(golden[:length])] = golden[:length]
	}
	for name, b := range damaged {
		got := DecodeDetail(b)
		if !reflect.DeepEqual(got, Detail{}) {
			t.Errorf("%s: DecodeDetail = %+v", name, got)
		}
	}
}

func FuzzDecodeDetail(f *testing.F) {
	f.Add(goldenBytes(f))
	f.Add(Detail{Changes: []Change{remove(Pins{{ValueOf(id), []uint64{3, 1, 3}}})}}.Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		d := DecodeDetail(b)
		again := DecodeDetail(d.Encode())
		if !reflect.DeepEqual(again, d) {
			t.Fatalf("%+v comes back as %+v", d, again)
		}
		for _, c := range d.Changes {
			for _, pin := range slices.Concat(c.Old, c.New) {
				if !slices.IsSorted(pin.Values) {
					t.Fatalf("the values %v cannot be searched", pin.Values)
				}
			}
		}
		// Whatever another instance has sent goes into a log.
		log, reads := NewLog(1<<12), []Read{topPosts()}
		log.Add(d.Changes, 1)
		if Affects(d.Changes, reads) && !log.Affects(reads, 0) {
			t.Fatalf("the log misses one of %+v", d.Changes)
		}
	})
}
