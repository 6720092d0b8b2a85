package walfollow

import (
	"reflect"
	"testing"

	"github.com/querycache/querycache/internal/version"
)

func TestCoverageSumsUpTheTables(t *testing.T) {
	got := newCoverage(7, "publication", []tableRow{
		{oid: 1, name: "whole", published: true, complete: true, entry: "a"},
		{oid: 2, name: "filtered", published: true, lacksIdentity: true, entry: "b"},
		{oid: 3, name: "unpublished", lacksIdentity: true},
		{oid: 4, name: "parent", partitioned: true},
	})
	whole, filtered := version.Relation{Database: 7, OID: 1}, version.Relation{Database: 7, OID: 2}
	want := &coverage{
		leaseSlots:      []version.Slot{whole.Table(), filtered.Table()},
		wholeSlots:      []version.Slot{whole.Table(), whole.Rows(), filtered.Table(), filtered.Rows()},
		uncovered:       map[string]bool{"filtered": true, "unpublished": true},
		withoutIdentity: []string{"filtered"},
		signature:       "publication 1 a 2 b",
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestCoverageOfTooManyTablesIsOfEveryEntry(t *testing.T) {
	var tables []tableRow
	for oid := range uint32(257) {
		tables = append(tables, tableRow{oid: oid, published: true})
	}
	if c := newCoverage(7, "", tables[:256]); len(c.leaseSlots) != 256 {
		t.Errorf("256 tables have %d slots", len(c.leaseSlots))
	}
	all := []version.Slot{version.All}
	if c := newCoverage(7, "", tables); !reflect.DeepEqual(c.leaseSlots, all) || !reflect.DeepEqual(c.wholeSlots, all) {
		t.Errorf("257 tables have the slots %v and %v, want %v", c.leaseSlots, c.wholeSlots, all)
	}
}

// Followers of different releases find each other by this name.
func TestTheSharedNameIsFixed(t *testing.T) {
	p := &publication{database: 0xabc, name: "a"}
	if got, want := p.sharedName(), "walabcd24ec4f1a98c6e5b"; got != want {
		t.Errorf("sharedName = %q, want %q", got, want)
	}
}
