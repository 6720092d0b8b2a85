package change

import "github.com/querycache/querycache/providers"

// A Read says how a result depends on one mention of a table. A self join has two.
//
// A result changes in two ways: a row in it changes, or the set of rows does. To tell them apart, the
// table's rows fall into three groups:
//
//	SELECT id, title FROM posts WHERE author = 7 ORDER BY score LIMIT 10
//
//	excluded  fail the Pins, and cannot matter             the posts of other authors
//	held      are those that the result was made from      the ten posts
//	absent    pass the Pins, and are not held              this author's other posts
//
// Package footprint works all this out, and gives the reasons for each field.
type Read struct {
	// Table is as in Change.
	Table providers.Slot

	// Empty reports that the result has no rows, and so holds none.
	Empty bool
	// AbsentCount reports that taking away an absent row may change the result, as it does under OFFSET.
	AbsentCount bool
	// Complete reports that no row is absent and none can come: a unique key has been found.
	Complete bool
	// Referenced reports that a row matters only once a foreign key refers to it.
	Referenced bool

	// Uses are all the columns that the query looks at. Selects are those of them that have a say in
	// which rows are held. The others are only shown.
	Uses, Selects Columns
	// Pins describe the rows that are not excluded, and Held those that are held.
	Pins, Held Pins
}

// AffectedBy reports whether a change to the read's table may have changed the result.
//
// If it reports false, the result is the same as before, and the Read still describes it. So the
// answer for many changes is that for each alone, in any order.
func (r *Read) AffectedBy(c *Change) bool { return r.affectedBy(c, overlap) }

// affectedBy is AffectedBy with another test of whether the read's pins overlap the change's.
func (r *Read) affectedBy(c *Change, overlap func(read, changed Pins) bool) bool {
	if c.Op == Update && !c.Columns.Overlaps(r.Uses) {
		return false
	}
	// An update of shown columns leaves each row in its group. Any other is judged as a delete of the
	// old rows and an insert of the new ones.
	regroups := c.Op != Update || c.Columns.Overlaps(r.Selects)

	if c.Op != Insert && overlap(r.Pins, c.Old) {
		mayBeHeld := !r.Empty && overlap(r.Held, c.Old)
		absentRowGoes := regroups && r.AbsentCount && !r.Complete
		if mayBeHeld || absentRowGoes {
			return true
		}
	}

	if c.Op == Delete || !regroups || r.Complete {
		return false
	}
	if c.Unreferenced && r.Referenced {
		return false // The write that comes to refer to the row is a change of its own.
	}
	return overlap(r.Pins, c.New)
}

// Affects reports whether one of the changes affects one of the reads.
func Affects(changes []Change, reads []Read) bool {
	for i := range changes {
		for j := range reads {
			if reads[j].Table == changes[i].Table && reads[j].AffectedBy(&changes[i]) {
				return true
			}
		}
	}
	return false
}

// SizeOf returns the bytes of heap that reads take, on a 64-bit machine.
func SizeOf(reads []Read) int {
	bytes := 72 * cap(reads)
	for i := range reads {
		bytes += reads[i].Pins.size() + reads[i].Held.size()
	}
	return bytes
}
