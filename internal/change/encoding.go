package change

import (
	"encoding/binary"
	"math"

	"github.com/querycache/querycache/providers"
)

// This file is the format of an invalidation's detail. docs/redis.md describes it.

const (
	formatVersion = 1
	// unreferencedFlag is added to the number of the op.
	unreferencedFlag = 4
)

// A Detail narrows an invalidation.
type Detail struct {
	// Tables are the slots of the tables that were written only as the Changes say.
	Tables  []providers.Slot
	Changes []Change
}

func (c *Change) flags() uint8 {
	if c.Unreferenced {
		return uint8(c.Op) | unreferencedFlag
	}
	return uint8(c.Op)
}

// Encode returns the detail as a list of unsigned varints.
func (d Detail) Encode() []byte {
	b := binary.AppendUvarint(nil, formatVersion)
	b = binary.AppendUvarint(b, uint64(len(d.Tables)))
	for _, table := range d.Tables {
		b = binary.AppendUvarint(b, uint64(table))
	}
	b = binary.AppendUvarint(b, uint64(len(d.Changes)))
	for i := range d.Changes {
		b = appendChange(b, &d.Changes[i])
	}
	return b
}

func appendChange(b []byte, c *Change) []byte {
	b = binary.AppendUvarint(b, uint64(c.Table))
	b = binary.AppendUvarint(b, uint64(c.flags()))
	b = binary.AppendUvarint(b, uint64(c.Columns))
	b = appendPins(b, c.Old)
	return appendPins(b, c.New)
}

func appendPins(b []byte, pins Pins) []byte {
	b = binary.AppendUvarint(b, uint64(len(pins)))
	for _, pin := range pins {
		b = binary.AppendUvarint(b, uint64(pin.Field))
		b = binary.AppendUvarint(b, uint64(len(pin.Values)))
		for _, value := range pin.Values {
			b = binary.AppendUvarint(b, value)
		}
	}
	return b
}

// DecodeDetail reads what Encode wrote. For anything else, such as a later format, it returns the zero
// Detail, which narrows nothing.
func DecodeDetail(b []byte) Detail {
	r := reader{rest: b}
	if r.number(math.MaxUint64) != formatVersion {
		return Detail{}
	}
	var d Detail
	for range r.count() {
		d.Tables = append(d.Tables, r.slot())
	}
	for left := r.count(); left > 0 && !r.bad; left-- {
		d.Changes = append(d.Changes, r.change())
	}
	if r.bad || len(r.rest) > 0 {
		return Detail{}
	}
	return d
}

// A reader reads varints. Once one is malformed or out of range it sets bad, and gives only zeros.
type reader struct {
	rest []byte
	bad  bool
}

func (r *reader) number(most uint64) uint64 {
	n, size := binary.Uvarint(r.rest)
	if size <= 0 || n > most {
		r.bad, r.rest = true, nil
		return 0
	}
	r.rest = r.rest[size:]
	return n
}

// count reads the length of a list, each of whose items takes at least a byte.
func (r *reader) count() int { return int(r.number(uint64(len(r.rest)))) }

func (r *reader) slot() providers.Slot { return providers.Slot(r.number(providers.Slots - 1)) }

func (r *reader) change() Change {
	c := Change{Table: r.slot()}
	flags := r.number(unreferencedFlag)
	c.Op = Op(flags &^ unreferencedFlag)
	c.Unreferenced = flags == unreferencedFlag
	if c.Op > Delete {
		r.bad = true
	}
	c.Columns = Columns(r.number(math.MaxUint64))
	c.Old = r.pins()
	c.New = r.pins()
	return c
}

func (r *reader) pins() Pins {
	var pins Pins
	for left := r.count(); left > 0 && !r.bad; left-- {
		field := Field(r.number(math.MaxUint16))
		values := make([]uint64, r.count())
		for i := range values {
			values[i] = r.number(math.MaxUint64)
		}
		pins = append(pins, NewPin(field, values))
	}
	return pins
}
