package rowset

import (
	"database/sql/driver"
	"reflect"
	"time"
)

// boxSize is the number of values that share an allocation.
const boxSize = 32

// A boxer puts values into interfaces with one allocation for many. Each would otherwise take its
// own, which is most of the cost of decoding. reflect hands out the elements of an array that is
// in an interface without copying them, since nothing can change them.
type boxer[T int64 | float64 | string | time.Time] struct {
	items [boxSize]T
	at    [boxSize]int32
	count int
}

// put sets values[i] to item, at the latest when flush is called.
func (b *boxer[T]) put(values []driver.Value, i int, item T) {
	b.items[b.count] = item
	b.at[b.count] = int32(i)
	b.count++
	if b.count < boxSize {
		return
	}
	box := reflect.ValueOf(b.items)
	for j, at := range b.at {
		values[at] = box.Index(j).Interface()
	}
	b.count = 0
}

// flush sets the values that are too few to share an allocation.
func (b *boxer[T]) flush(values []driver.Value) {
	for j := range b.count {
		values[b.at[j]] = b.items[j]
	}
}
