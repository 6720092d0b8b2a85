package walfollow

import (
	"strings"
	"testing"
)

func TestVisibility(t *testing.T) {
	for _, c := range []struct {
		snapshot        string
		visible, hidden []uint32
	}{
		{"10:10:", []uint32{3, 9}, []uint32{10, 11}},
		{"10:15:10,13", []uint32{9, 11, 14}, []uint32{10, 13, 15}},
		// The ids have wrapped around between xmin and xmax.
		{"4294967290:4294967301:4294967290,4294967299", []uint32{4294967289, 4294967295, 4}, []uint32{4294967290, 3, 5}},
		{"", nil, []uint32{3}},
	} {
		visible := visibility(c.snapshot)
		for _, xid := range c.visible {
			if !visible(xid) {
				t.Errorf("%q hides %d", c.snapshot, xid)
			}
		}
		for _, xid := range c.hidden {
			if visible(xid) {
				t.Errorf("%q shows %d", c.snapshot, xid)
			}
		}
	}
}

func TestCouldBeSynchronous(t *testing.T) {
	for names, want := range map[string]bool{
		"": false, "a, b": false, "ANY 1 (a, b)": false,
		"*": true, "FIRST 2 (a, *)": true, `"QueryCache_WalFollow"`: true,
	} {
		if got := couldBeSynchronous(names); got != want {
			t.Errorf("couldBeSynchronous(%q) = %t", names, got)
		}
	}
}

func TestPublicationSQLRefusesBadNames(t *testing.T) {
	for _, names := range [][]string{{""}, {"p", ""}, {"p", "t; DROP TABLE u"}, {"p", "t", `"open`}} {
		if sql, err := PublicationSQL(names[0], names[1:]...); err == nil || !strings.HasPrefix(err.Error(), "querycache: ") {
			t.Errorf("PublicationSQL(%q) = %q, %v", names, sql, err)
		}
	}
}
