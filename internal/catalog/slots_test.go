package catalog

import (
	"slices"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/version"
)

// slotNamed returns the slot that a label stands for:
//
//	users          the table            @users         a bare name
//	users:rows     its Rows             @public.users  a qualified name
//	All, Schema, AnyName, AnyTable
func slotNamed(t *testing.T, s *Snapshot, label string) version.Slot {
	t.Helper()
	fixed := map[string]version.Slot{"All": version.All, "Schema": version.Schema, "AnyName": version.AnyName, "AnyTable": version.AnyTable}
	if slot, ok := fixed[label]; ok {
		return slot
	}
	if name, ok := strings.CutPrefix(label, "@"); ok {
		if schema, name, ok := strings.Cut(name, "."); ok {
			return version.Name(schema, name)
		}
		return version.Name("", name)
	}

	label, rows := strings.CutSuffix(label, ":rows")
	table := version.Relation{Database: s.Session.Database, OID: relationNamed(t, s, label).name.OID}
	if rows {
		return table.Rows()
	}
	return table.Table()
}

// checkSlots compares a set of slots with the labels in want.
func checkSlots(t *testing.T, s *Snapshot, what string, got []version.Slot, want string) {
	t.Helper()
	var slots []version.Slot
	for label := range strings.FieldsSeq(want) {
		slots = append(slots, slotNamed(t, s, label))
	}
	got = version.Compact(slices.Clone(got))
	slots = version.Compact(slots)
	if !slices.Equal(got, slots) {
		t.Errorf("%s\n got %v\nwant %v, which is %s", what, got, slots, want)
	}
}

func TestDependencies(t *testing.T) {
	for sql, want := range map[string]string{
		`SELECT 1`:       "All",
		`TABLE teams`:    "All teams @teams @public.teams",
		`TABLE events_1`: "All events_1 @events_1 @public.events_1 @events @public.events",
		`TABLE notes`:    "All notes @notes @public.notes @inbox @public.inbox @noted_users @public.noted_users",
		`TABLE popular`:  "All popular AnyName",
	} {
		checkSlots(t, shop, sql, shop.Resolve(parse(sql), publicPath, nil).Dependencies, want)
	}
}

func TestInvalidates(t *testing.T) {
	for sql, want := range map[string]string{
		`TABLE users`:                    "",
		`DELETE FROM users WHERE id = 1`: "users users:rows",
		`DELETE FROM members`:            "members members:rows badges badges:rows",
		`SELECT dynamic()`:               "All Schema",
		`TABLE absent`:                   "All Schema",
	} {
		checkSlots(t, shop, sql, shop.Resolve(parse(sql), publicPath, nil).Invalidates, want)
	}
}

func TestNarrowSlots(t *testing.T) {
	for sql, want := range map[string]string{
		`TABLE teams`:                         "All teams:rows @teams @public.teams",
		`SELECT count_notes() FROM notes`:     "All notes @notes @public.notes @inbox @public.inbox @noted_users @public.noted_users",
		`WITH unused AS (TABLE teams) SELECT`: "All teams @teams @public.teams",
	} {
		checkSlots(t, shop, sql, shop.Resolve(parse(sql), publicPath, nil).Narrow.Dependencies, want)
	}
	for sql, want := range map[string]string{
		`DELETE FROM members`:                   "members badges",
		`UPDATE events SET id = 1`:              "events events_1 events_2 audit",
		`TRUNCATE users`:                        "users users:rows",
		`REFRESH MATERIALIZED VIEW user_count`:  "user_count user_count:rows",
		`DELETE FROM users RETURNING dynamic()`: "All Schema",
	} {
		checkSlots(t, shop, sql, shop.Resolve(parse(sql), publicPath, nil).Narrow.Invalidates, want)
	}
}
