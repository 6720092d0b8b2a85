package feed

import (
	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

// This file translates between an instance's own invalidations and the feed's.
//
// In the feed, the slots alone must be enough: a store may drop the detail, and an older release does
// not read it. So they always invalidate whole tables, and the detail says which Rows slots a reader
// may leave out, and which changes to take in their place.

// written is what to bump in a version.Table.
type written struct {
	slots   []version.Slot
	changes []change.Change
}

func (w *written) add(more written) {
	w.slots = append(w.slots, more.slots...)
	w.changes = append(w.changes, more.changes...)
}

// toFeed returns the slots and the detail of a request.
func toFeed(own slotSet, changes []change.Change) (slots []version.Slot, detail []byte) {
	var narrowed []version.Slot
	for slot := range own {
		slots = append(slots, slot)
		if version.IsTable(slot) && !own.contains(version.RowsOf(slot)) {
			narrowed = append(narrowed, slot)
			slots = append(slots, version.RowsOf(slot))
		}
	}
	if len(narrowed) == 0 || len(changes) == 0 {
		return slots, nil
	}
	return slots, change.Detail{Tables: narrowed, Changes: changes}.Encode()
}

// fromFeed returns what an item of the feed invalidates.
func fromFeed(item providers.Invalidation) written {
	detail := change.DecodeDetail(item.Detail)
	narrowed, spared := slotSet{}, slotSet{}
	for _, table := range detail.Tables {
		if version.IsTable(table) {
			narrowed[table] = struct{}{}
			spared[version.RowsOf(table)] = struct{}{}
		}
	}
	w := written{changes: detail.Changes}
	for _, slot := range item.Slots {
		slot %= providers.Slots // A faulty provider must not cause a panic.
		if !spared.contains(slot) {
			w.slots = append(w.slots, slot)
		}
		// An older release leaves Rows out if it has pinned a key, in slots that mean nothing here.
		if version.IsTable(slot) && !narrowed.contains(slot) {
			w.slots = append(w.slots, version.RowsOf(slot))
		}
	}
	w.slots = version.Compact(w.slots)
	return w
}
