package version_test

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/version"
)

// everySlot lists slots of every kind, one a line.
func everySlot() (lines []string) {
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
	// The sums for the second overflow.
	for _, table := range []version.Relation{{Database: 0x0123456789abcdef, OID: 16384}, {Database: 1<<64 - 5, OID: 1<<32 - 1}} {
		name := fmt.Sprintf("%#x/%d", table.Database, table.OID)
		add(table.Table(), "table %s", name)
		add(table.Rows(), "rows %s", name)
	}
	return lines
}

// goldenSlots returns the lines of the released file. The retired ones are for key columns and their
// values, which only older releases compute.
func goldenSlots(t *testing.T) (inUse, retired []string) {
	golden, err := os.ReadFile("../../testdata/formats/slots-v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.SplitSeq(strings.TrimSpace(string(golden)), "\n") {
		switch strings.Fields(line)[1] {
		case "whole", "inserts", "value":
			retired = append(retired, line)
		default:
			inUse = append(inUse, line)
		}
	}
	return inUse, retired
}

// Two releases that number a slot differently miss each other's invalidations. A change here
// needs a new version of the message format, and a new file.
func TestFormatVersion1(t *testing.T) {
	got := everySlot()
	want, _ := goldenSlots(t)
	if len(got) != len(want) {
		t.Fatalf("got %d slots, want %d:\n%s", len(got), len(want), strings.Join(got, "\n"))
	}
	for i := range want {
		if got[i] != want[i] {
			t.Errorf("got %s, want %s", got[i], want[i])
		}
	}
}

// Older releases still bump these, and that must not be taken for a write to some other table.
func TestRetiredSlotsAreNeitherTableNorRowsSlots(t *testing.T) {
	isRows := map[version.Slot]bool{}
	for slot := range version.Slot(version.Slots) {
		if version.IsTable(slot) {
			isRows[version.RowsOf(slot)] = true
		}
	}
	_, retired := goldenSlots(t)
	if len(retired) == 0 {
		t.Fatal("the file has no retired slots")
	}
	for _, line := range retired {
		var slot version.Slot
		if _, err := fmt.Sscan(line, &slot); err != nil {
			t.Fatal(err)
		}
		if version.IsTable(slot) || isRows[slot] {
			t.Errorf("%s is now the slot of a table or of its rows", line)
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
	for _, slot := range []version.Slot{version.All, version.Schema, version.AnyName, version.Name("", "users"), version.Tag("a")} {
		claim(slot, "a name, a tag or a fixed slot")
	}
	table := version.Relation{Database: 0x0123456789abcdef, OID: 16384}
	for range 200 {
		claim(table.Table(), "table %d", table.OID)
		claim(table.Rows(), "the rows of table %d", table.OID)
		table.OID += 3
	}
}

func TestWithRowsAddsThoseOfEachTableToACopy(t *testing.T) {
	a, b := version.Relation{OID: 1}, version.Relation{OID: 2}
	given := []version.Slot{version.Tag("a"), b.Table(), a.Table(), a.Rows()}
	before := slices.Clone(given)
	got, want := version.WithRows(given), []version.Slot{a.Rows(), b.Rows(), a.Table(), b.Table(), version.Tag("a")}
	if !slices.Equal(got, want) || !slices.Equal(given, before) {
		t.Errorf("WithRows(%v) = %v and leaves %v, want %v", before, got, given, want)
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
