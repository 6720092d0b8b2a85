package footprint

import (
	"slices"
)

// This file finds the tables into which no row can come that matters, by their unique and foreign keys.

// hasUniqueKeyIn reports whether some columns include all those of one of a scan's unique keys.
func hasUniqueKeyIn(s *scan, columns []*column) bool {
	return slices.ContainsFunc(s.relation.Unique, func(key []int) bool {
		return !slices.ContainsFunc(key, func(position int) bool { return !slices.Contains(columns, s.columns[position]) })
	})
}

// fixedColumns returns the columns of a scan that can have only one value: one that the statement
// gives, or that of a scan with a single row.
func fixedColumns(s *scan, single map[*scan]bool) (fixed []*column) {
	for _, c := range s.columns {
		isFixed := func(f fact) bool { return f.isSingle() || f.kind == joinedFact && single[f.origin.item.scan] }
		if slices.ContainsFunc(c.facts, isFixed) {
			fixed = append(fixed, c)
		}
	}
	return fixed
}

// matchesAtMostOne reports that a join's ON fixes a unique key of its right side, and so repeats no row
// of the left. It is asked before any fact has flowed.
func (it *item) matchesAtMostOne() bool {
	s := it.right.scan
	if s == nil {
		return false
	}
	// With transform_null_equals, a value that is NULL matches all the rows that have none.
	mayBeNull := func(c *column) bool { return !s.relation.Columns[c.position].NotNull }
	return hasUniqueKeyIn(s, append(slices.DeleteFunc(fixedColumns(s, nil), mayBeNull), it.matched...))
}

// singleScans returns the scans of which only one row can matter, and has been found if the result has
// any rows. No other row can get its key while that one has it, and a change to that one is seen, since
// it is held. Here both are such:
//
//	FROM sessions s JOIN users u ON u.id = s.user_id WHERE s.token = $1
func singleScans(scans []*scan) map[*scan]bool {
	single := map[*scan]bool{}
	for grew := true; grew; {
		grew = false
		for _, s := range scans {
			if !single[s] && s.standing.required && hasUniqueKeyIn(s, fixedColumns(s, single)) {
				single[s] = true
				grew = true
			}
		}
	}
	return single
}

// identifies reports that the values of one column tell a scan's rows apart, given those that are fixed.
// If the result has a row for each value of a pin on it, the same holds as for a single scan.
func identifies(c *column, s *scan, single map[*scan]bool) bool {
	return s.standing.required && hasUniqueKeyIn(s, append(fixedColumns(s, single), c))
}

// referrers returns the scans that are reached along a foreign key, each with the scan that refers to it.
//
// A new row there matters only once a row of the referrer has its key, and none could have that before.
// So the insert can be ignored: the write to the referrer will be judged by itself. That reasoning must
// not go round in a circle, since one statement can insert two rows that refer to each other.
func referrers(scans []*scan) map[*scan]*scan {
	referrer := map[*scan]*scan{}
	leadsTo := func(from, to *scan) bool {
		for from != nil && from != to {
			from = referrer[from]
		}
		return from == to
	}
	for _, s := range scans {
		for _, other := range scans {
			if referrer[s] == nil && refersTo(other, s) && !leadsTo(other, s) {
				referrer[s] = other
			}
		}
	}
	return referrer
}

// refersTo reports that the rows of to are pinned to those that a foreign key of from refers to.
func refersTo(from, to *scan) bool {
	if len(to.relation.Tables) != 1 {
		return false // A key does not reach the tables that inherit from the one that it refers to.
	}
	return slices.ContainsFunc(from.relation.ForeignKeys, func(key ForeignKey) bool {
		if key.OID != to.relation.Name.OID {
			return false
		}
		for i, position := range key.Referenced {
			joined := fact{kind: joinedFact, origin: from.columns[key.Columns[i]]}
			if !slices.Contains(to.columns[position].facts, joined) {
				return false
			}
		}
		return true
	})
}
