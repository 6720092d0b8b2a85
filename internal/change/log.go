package change

import (
	"cmp"
	"slices"

	"github.com/querycache/querycache/providers"
)

const (
	// maxKindsPerTable bounds what one check of a read has to go through.
	maxKindsPerTable = 64
	// Up to shortWalk changes of a kind are compared with a read one by one. More are looked up in the
	// index first. If that does not rule them out and there are more than longWalk, the read is affected.
	shortWalk = 8
	longWalk  = 1024
	// indexedPins is how many of a change's old pins are indexed, and how many of its new ones.
	indexedPins = 4
	// forgetAtOnce is how many changes are forgotten for one search for the largest kind.
	forgetAtOnce = 32
	// floorCount is the number of floors. Tables may share one, which only invalidates more.
	floorCount = 1024

	// These are bytes on a 64-bit machine, with the room that slices and maps keep spare.
	kindBytes   = 512
	recordBytes = 144
	nameBytes   = 40
)

// A Log remembers recent changes with their stamps, in bounded memory.
//
// It keeps them by kind: the changes of one kind differ only in their values, as the runs of one
// statement do. When it is full it forgets the oldest values of the kind that takes the most room. It
// still knows that such changes were made, so a busy table costs only its own entries, and a busy
// column only those that use it.
//
// Any number of goroutines may call Affects at once, but none while Add runs.
type Log struct {
	maxBytes, bytes int

	byTable map[providers.Slot][]*kind
	// kinds are all of them, in no order.
	kinds []*kind
	// index has the stamp of the latest change with each name. See kind.name.
	index map[uint64]uint64
	// floors have the stamp of the latest change whose kind has been forgotten too, by table.
	floors [floorCount]uint64
}

// A kind holds the changes that have the same table, op, columns and pinned fields.
type kind struct {
	// id is a hash of all that, and model a change of the kind with no values in its pins.
	id    uint64
	model Change
	// records are oldest first.
	records []record
	bytes   int
	// dropped counts those that have been cut off the front of records since it was last copied.
	dropped int
	// latest is the stamp of its latest change, and forgotten that of the latest which has no record.
	latest, forgotten uint64
}

type record struct {
	Change
	stamp uint64
}

// NewLog returns an empty log that takes about maxBytes at most.
func NewLog(maxBytes int) *Log {
	return &Log{maxBytes: maxBytes, byTable: map[providers.Slot][]*kind{}, index: map[uint64]uint64{}}
}

// Add remembers changes. The stamp must be no earlier than that of the last call.
func (l *Log) Add(changes []Change, stamp uint64) {
	for i := range changes {
		l.add(&changes[i], stamp)
		for l.bytes > l.maxBytes {
			l.forget(slices.MaxFunc(l.kinds, func(a, b *kind) int { return cmp.Compare(a.bytes, b.bytes) }))
		}
	}
}

func (l *Log) add(c *Change, stamp uint64) {
	k := l.kindOf(c)
	k.latest = stamp
	if len(c.Old) == 0 && len(c.New) == 0 {
		k.forgotten = stamp // The kind says all that there is to say.
		return
	}
	k.records = append(k.records, record{Change: *c, stamp: stamp})
	k.eachName(c, func(name uint64) { l.index[name] = stamp })
	l.resize(k, bytesOf(c))
}

func bytesOf(c *Change) int {
	names := indexed(c.Old).values() + indexed(c.New).values()
	return recordBytes + c.Old.size() + c.New.size() + nameBytes*names
}

func indexed(pins Pins) Pins { return pins[:min(len(pins), indexedPins)] }

func (l *Log) resize(k *kind, bytes int) {
	k.bytes += bytes
	l.bytes += bytes
}

// kindOf returns the kind of a change, which it adds if there is none.
func (l *Log) kindOf(c *Change) *kind {
	id := kindID(c)
	ofTable := l.byTable[c.Table]
	for _, k := range ofTable {
		if k.id == id {
			return k
		}
	}
	if len(ofTable) >= maxKindsPerTable {
		l.remove(leastRecent(ofTable))
	}
	k := &kind{id: id, model: *c}
	k.model.Old, k.model.New = withoutValues(c.Old), withoutValues(c.New)
	l.byTable[c.Table] = append(l.byTable[c.Table], k)
	l.kinds = append(l.kinds, k)
	l.bytes += k.ownBytes()
	return k
}

func (k *kind) ownBytes() int { return kindBytes + k.model.Old.size() + k.model.New.size() }

func withoutValues(pins Pins) Pins {
	blank := make(Pins, len(pins))
	for i := range pins {
		blank[i].Field = pins[i].Field
	}
	return blank
}

func leastRecent(kinds []*kind) *kind {
	return slices.MinFunc(kinds, func(a, b *kind) int { return cmp.Compare(a.latest, b.latest) })
}

// forget makes room, given the kind whose records take the most. If that is little, it is the kinds
// themselves that fill the log.
func (l *Log) forget(largest *kind) {
	if largest.bytes <= kindBytes {
		l.remove(leastRecent(l.kinds))
		return
	}
	l.dropRecords(largest, min(forgetAtOnce, (len(largest.records)+1)/2))
}

// dropRecords forgets the values of a kind's oldest changes.
func (l *Log) dropRecords(k *kind, count int) {
	for i := range count {
		old := &k.records[i]
		k.eachName(&old.Change, func(name uint64) {
			if l.index[name] == old.stamp {
				delete(l.index, name)
			}
		})
		k.forgotten = old.stamp
		l.resize(k, -bytesOf(&old.Change))
	}
	clear(k.records[:count])
	k.records = k.records[count:]
	k.dropped += count
	// The array keeps the room of the dropped records, which bytes does not count. Only a copy frees it.
	if k.dropped > len(k.records)/2 {
		k.records = slices.Clone(k.records)
		k.dropped = 0
	}
}

// remove forgets a kind, and raises the floor of its table.
func (l *Log) remove(k *kind) {
	l.dropRecords(k, len(k.records))
	l.bytes -= k.ownBytes()
	table := k.model.Table
	l.floors[table%floorCount] = max(l.floors[table%floorCount], k.latest)

	isRemoved := func(other *kind) bool { return other == k }
	l.kinds = slices.DeleteFunc(l.kinds, isRemoved)
	l.byTable[table] = slices.DeleteFunc(l.byTable[table], isRemoved)
	if len(l.byTable[table]) == 0 {
		delete(l.byTable, table)
	}
}

// Affects reports whether a change with a later stamp than since may affect one of the reads.
func (l *Log) Affects(reads []Read, since uint64) bool {
	for i := range reads {
		r := &reads[i]
		if l.floors[r.Table%floorCount] > since {
			return true
		}
		for _, k := range l.byTable[r.Table] {
			if k.latest > since && l.kindAffects(k, r, since) {
				return true
			}
		}
	}
	return false
}

func (l *Log) kindAffects(k *kind, r *Read, since uint64) bool {
	if k.forgotten > since {
		return r.affectedBy(&k.model, func(_, _ Pins) bool { return true })
	}
	if k.hasMoreThan(shortWalk, since) {
		// The index has each field by itself. So it can rule the changes out, but what it finds for two
		// fields may come from two changes.
		byIndex := func(read, changed Pins) bool { return l.hasValuesOf(k, read, indexed(changed), since) }
		if !r.affectedBy(&k.model, byIndex) {
			return false
		}
		if k.hasMoreThan(longWalk, since) {
			return true
		}
	}
	for i := len(k.records) - 1; i >= 0 && k.records[i].stamp > since; i-- {
		if r.AffectedBy(&k.records[i].Change) {
			return true
		}
	}
	return false
}

// hasMoreThan reports whether more than so many of the kind's records are later than since.
func (k *kind) hasMoreThan(count int, since uint64) bool {
	i := len(k.records) - 1 - count
	return i >= 0 && k.records[i].stamp > since
}

// hasValuesOf reports whether, for each field that both the read and the kind pin, some later change
// has had one of the read's values.
func (l *Log) hasValuesOf(k *kind, read, changed Pins, since uint64) bool {
	for _, pin := range read {
		inCommon := slices.ContainsFunc(changed, func(p Pin) bool { return p.Field == pin.Field })
		isRecent := func(value uint64) bool { return l.index[k.name(pin.Field, value)] > since }
		if inCommon && !slices.ContainsFunc(pin.Values, isRecent) {
			return false
		}
	}
	return true
}

// name returns the hash by which the index knows the kind's changes to rows with a value.
func (k *kind) name(field Field, value uint64) uint64 { return mix(mix(k.id, uint64(field)), value) }

func (k *kind) eachName(c *Change, visit func(name uint64)) {
	for _, pins := range [...]Pins{indexed(c.Old), indexed(c.New)} {
		for _, pin := range pins {
			for _, value := range pin.Values {
				visit(k.name(pin.Field, value))
			}
		}
	}
}

func kindID(c *Change) uint64 {
	id := mix(mix(uint64(c.Table), uint64(c.flags())), uint64(c.Columns))
	for _, pins := range [...]Pins{c.Old, c.New} {
		id = mix(id, uint64(len(pins)))
		for _, pin := range pins {
			id = mix(id, uint64(pin.Field))
		}
	}
	return id
}

// mix adds a number to a hash. Multiplying carries each bit upwards, and the shifts bring it down again.
func mix(hash, number uint64) uint64 {
	const odd = 0x9E3779B97F4A7C15 // 2^64 over the golden ratio
	hash = hash*odd + number
	hash = (hash ^ hash>>32) * odd
	return hash ^ hash>>29
}
