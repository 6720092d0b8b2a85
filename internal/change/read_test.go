package change

import (
	"testing"

	"github.com/querycache/querycache/providers"
)

// The tests are about a table posts (id, author, score, title, body), and another beside it.
const (
	posts providers.Slot = 40000 + iota
	users
)

// These are the attnums of posts.
const (
	id = 1 + iota
	author
	score
	title
	body
)

// where returns pins that say that one column has one of the values.
func where(column int, values ...uint64) Pins { return Pins{NewPin(ValueOf(column), values)} }

func insert(rows Pins) Change { return Change{Table: posts, Op: Insert, New: rows} }
func remove(rows Pins) Change { return Change{Table: posts, Op: Delete, Old: rows} }

// update sets a column to a value that is not known, in rows that are pinned by other columns.
func update(column int, rows Pins) Change {
	return Change{Table: posts, Op: Update, Columns: Column(column), Old: rows, New: rows}
}

// move gives a post to an author.
func move(post, to uint64) Change {
	c := update(author, where(id, post))
	c.New = append(where(id, post), where(author, to)...)
	return c
}

// topPosts is SELECT id, title FROM posts WHERE author = 7 ORDER BY score LIMIT 2, which has found 1 and 2.
func topPosts() Read {
	selects := Presence | Column(author) | Column(score)
	return Read{Table: posts, Uses: selects | Column(id) | Column(title), Selects: selects, Pins: where(author, 7), Held: where(id, 1, 2)}
}

func TestWhichChangesAffectARead(t *testing.T) {
	top, offset, empty, complete, referenced, keyless := topPosts(), topPosts(), topPosts(), topPosts(), topPosts(), topPosts()
	offset.AbsentCount = true
	empty.Empty, empty.Held = true, nil
	complete.Complete, complete.AbsentCount = true, true
	referenced.Referenced = true
	keyless.Held = nil
	emptyOffset := empty
	emptyOffset.AbsentCount = true
	twoPins := topPosts()
	twoPins.Pins = append(twoPins.Pins, where(score, 5)...)
	unreferenced := insert(where(author, 7))
	unreferenced.Unreferenced = true

	for _, tt := range []struct {
		name   string
		read   Read
		change Change
		want   bool
	}{
		{"an unused column of a held row", top, update(body, where(id, 1)), false},
		{"an unused column of any row", top, update(body, nil), false},
		{"a shown column of a held row", top, update(title, where(id, 1)), true},
		{"a shown column of some rows, of which one is held", top, update(title, where(id, 9, 2, 5)), true},
		{"a shown column of another row", top, update(title, where(id, 3)), false},
		{"a shown column of excluded rows", top, update(title, where(author, 8)), false},
		{"a shown column of any row", top, update(title, nil), true},
		{"a shown column, where the result has no keys", keyless, update(title, where(id, 3)), true},
		{"a shown column of an absent row that counts", offset, update(title, where(id, 3)), false},
		{"a shown column, where no row is held", empty, update(title, nil), false},
		{"unknown columns of another row", top, Change{Op: Update, Columns: EveryColumn, Old: where(id, 3), New: where(id, 3)}, true},

		{"the order of a row that may enter", top, update(score, where(id, 3)), true},
		{"the order of excluded rows", top, update(score, where(author, 8)), false},
		{"a row that moves in", top, move(3, 7), true},
		{"a held row that moves out", top, move(1, 8), true},
		{"another row that moves elsewhere", top, move(3, 8), false},
		{"an absent row that counts and moves out", offset, move(3, 8), true},
		{"a row that moves into an empty result", empty, move(3, 7), true},
		{"a row that cannot move into a complete result", complete, move(3, 7), false},
		{"a row that moves out of a complete result", complete, move(1, 8), true},

		{"a delete of a held row", top, remove(where(id, 2)), true},
		{"a delete of an absent row", top, remove(where(id, 3)), false},
		{"a delete of an absent row that counts", offset, remove(where(id, 3)), true},
		{"a delete of excluded rows, where absent ones count", offset, remove(where(author, 8)), false},
		{"a delete of any row", top, remove(nil), true},
		{"a delete from an empty result", empty, remove(nil), false},
		{"a delete from an empty result, where absent rows count", emptyOffset, remove(nil), true},
		{"a delete beside a complete result", complete, remove(where(id, 3)), false},
		{"a delete by an empty list", top, remove(where(id)), false},

		{"an insert that passes the pins", top, insert(where(author, 7)), true},
		{"an insert that fails them", top, insert(where(author, 8)), false},
		{"an insert that fails one of two", twoPins, insert(append(where(author, 7), where(score, 6)...)), false},
		{"an insert that is pinned by another column", top, insert(where(id, 3)), true},
		{"an insert that is pinned by the column's nullness", top, insert(Pins{NewPin(NullnessOf(author), []uint64{0})}), true},
		{"an insert into an empty result", empty, insert(nil), true},
		{"an insert beside a complete result", complete, insert(nil), false},
		{"an insert to which nothing refers yet", referenced, unreferenced, false},
		{"an insert that may replace a row to which others refer", referenced, insert(where(author, 7)), true},
		{"an insert to which nothing needs to refer", top, unreferenced, true},
	} {
		got := tt.read.AffectedBy(&tt.change)
		if got != tt.want {
			t.Errorf("%s: AffectedBy = %t", tt.name, got)
		}
	}
}

func TestAffectsComparesEachChangeWithTheReadsOfItsTable(t *testing.T) {
	reads := []Read{{Table: users, Uses: Presence, Pins: where(id, 9)}, topPosts()}
	harmless := []Change{remove(where(id, 9)), {Table: users, Op: Delete, Old: where(id, 1)}}
	if Affects(harmless, reads) {
		t.Error("a change affects the read of another table")
	}
	if !Affects(append(harmless, remove(where(id, 1))), reads) {
		t.Error("the last change does not affect the last read")
	}
}

func TestEveryColumnHasABitThatIsNotReserved(t *testing.T) {
	const mostColumns, withOwnBit = 1600, 31
	var own Columns
	for number := 1; number <= mostColumns; number++ {
		column := Column(number)
		if !column.Overlaps(EveryColumn) || column.Overlaps(Presence|RowVersion|own) {
			t.Fatalf("column %d has the bits %#x", number, column)
		}
		if number <= withOwnBit {
			own |= column
		}
	}
}
