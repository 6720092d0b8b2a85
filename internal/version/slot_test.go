package version_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/internal/version"
)

// everySlot lists slots of every kind, one a line.
func everySlot(t *testing.T) (lines []string) {
	add := func(slot version.Slot, format string, args ...any) {
		lines = append(lines, fmt.Sprintf("%d %s", slot, fmt.Sprintf(format, args...)))
	}
	add(version.Slots, "slots")
	add(version.All, "all")
	add(version.Schema, "schema")
	add(version.AnyName, "any name")
	for _, name := range [][2]string{{"", "users"}, {"public", "users"}, {"publicu", "sers"}, {"Żółć", "Order"}} {
		add(version.Name(name[0], name[1]), "name %q", name)
	}
	for _, tag := range []string{"", "user:42"} {
		add(version.Tag(tag), "tag %q", tag)
	}
	values := []struct {
		typeName string
		texts    []string
	}{
		{"int8", []string{"0", "1", "-1", "65537", "9223372036854775807"}},
		{"text", []string{"", "1", "ann@example.com", "ann@example.com ", "żółć"}},
		{"uuid", []string{"00000000-0000-0000-0000-000000000000", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"}},
	}
	// The sums for the second overflow.
	for _, table := range []version.Relation{{Database: 0x0123456789abcdef, OID: 16384}, {Database: 1<<64 - 5, OID: 1<<32 - 1}} {
		name := fmt.Sprintf("%#x/%d", table.Database, table.OID)
		add(table.Table(), "table %s", name)
		add(table.Rows(), "rows %s", name)
		for i, number := range []int{1, 2, 1600} {
			column := table.Column(number)
			add(column.Whole(), "whole %s/%d", name, number)
			add(column.Inserts(), "inserts %s/%d", name, number)
			for _, text := range values[i].texts {
				hash, certain := rowkey.ClassOf(values[i].typeName).Hash(text)
				if !certain {
					t.Errorf("%s %q has no hash", values[i].typeName, text)
				}
				add(column.Value(hash), "value %s/%d %s %q", name, number, values[i].typeName, text)
			}
		}
	}
	return lines
}

// Two releases that number a slot differently miss each other's invalidations. A change here
// needs a new version of the message format, and a new file.
func TestFormatVersion1(t *testing.T) {
	golden, err := os.ReadFile("../../testdata/formats/slots-v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	got, want := everySlot(t), strings.Split(strings.TrimSpace(string(golden)), "\n")
	if len(got) != len(want) {
		t.Fatalf("got %d slots, want %d:\n%s", len(got), len(want), strings.Join(got, "\n"))
	}
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("got %s, want %s", got[i], want[i])
		}
	}
}

// Tables that are created one after another are three OIDs apart, or more.
func TestNeighboursShareNoSlot(t *testing.T) {
	owners := map[version.Slot]string{}
	claim := func(slot version.Slot, format string, args ...any) {
		owner := fmt.Sprintf(format, args...)
		if other, taken := owners[slot]; taken || slot >= version.Slots {
			t.Fatalf("%s has slot %d, which is out of range or belongs to %q", owner, slot, other)
		}
		owners[slot] = owner
	}
	for _, slot := range []version.Slot{version.All, version.Schema, version.AnyName, version.Name("", "users")} {
		claim(slot, "a name or a fixed slot")
	}
	table := version.Relation{Database: 0x0123456789abcdef, OID: 16384}
	for id := range uint64(1 << 16) {
		claim(table.Column(1).Value(id), "id %d", id)
	}
	for range 200 {
		claim(table.Table(), "table %d", table.OID)
		claim(table.Rows(), "the rows of table %d", table.OID)
		for number := 1; number <= 16; number++ {
			claim(table.Column(number).Whole(), "column %d of table %d", number, table.OID)
			claim(table.Column(number).Inserts(), "the inserts to column %d of table %d", number, table.OID)
		}
		table.OID += 3
	}
}

func TestTagsAreSortedAndWithoutRepeats(t *testing.T) {
	a, b := version.Tag("a"), version.Tag("b")
	want := []version.Slot{min(a, b), max(a, b)}
	for _, tags := range [][]string{{"a", "b", "a"}, {"b", "a"}} {
		got := version.Tags(tags)
		if !slices.Equal(got, want) {
			t.Errorf("Tags(%q) = %v, want %v", tags, got, want)
		}
	}
}
