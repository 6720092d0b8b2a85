// Package record is the format of an entry in the shared tier. docs/redis.md describes it.
package record

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"

	"github.com/klauspost/compress/s2"

	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

const (
	magic         = "qc"
	formatVersion = 1
	// compressAbove is the size from which rows are compressed.
	compressAbove = 8 << 10

	plain      = 0
	compressed = 1
)

var (
	checksum = crc32.MakeTable(crc32.Castagnoli)

	errDamaged  = errors.New("it is damaged")
	errTooLarge = errors.New("it is larger than Config.MaxEntryBytes")
)

// A Record is a result with what another instance needs to tell whether it may be served.
type Record struct {
	// Key is the SHA-256 of the full key, which holds the arguments and so stays in the process.
	Key [sha256.Size]byte
	// Stamp was taken before the query was sent.
	Stamp providers.Position
	// Loaded and Stored are times by the store's clock. It is fresh for Lifetime from Loaded.
	Loaded, Stored, Lifetime time.Duration
	// Slots are what it depends on beyond its statement's tables.
	Slots []version.Slot
	Set   *result.Set
}

// Encode returns nil for a result that the format cannot hold.
func (r *Record) Encode() []byte {
	rows, ok := r.Set.Append(make([]byte, 0, r.Set.Size()/2))
	if !ok {
		return nil
	}
	encoding := byte(plain)
	if len(rows) > compressAbove {
		if packed := s2.Encode(nil, rows); len(packed) < len(rows) {
			encoding, rows = compressed, packed
		}
	}
	b := append(make([]byte, 0, 96+3*len(r.Slots)+len(rows)), magic...)
	b = append(append(b, formatVersion, encoding), r.Key[:]...)
	for _, n := range []uint64{r.Stamp.Epoch, r.Stamp.Seq, uint64(r.Loaded), uint64(r.Stored), uint64(r.Lifetime), uint64(len(r.Slots))} {
		b = binary.AppendUvarint(b, n)
	}
	for _, slot := range r.Slots {
		b = binary.AppendUvarint(b, uint64(slot))
	}
	b = append(b, rows...)
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, checksum))
}

// Decode reads a record whose rows take at most about limit bytes.
func Decode(b []byte, limit int) (*Record, error) {
	const header = len(magic) + 2 + sha256.Size
	switch {
	case len(b) <= len(magic) || !bytes.HasPrefix(b, []byte(magic)):
		return nil, errDamaged
	case b[len(magic)] != formatVersion:
		return nil, fmt.Errorf("its format version, %d, is unknown to this release", b[len(magic)])
	case len(b) > limit+4*version.Slots:
		return nil, errTooLarge
	case len(b) < header+crc32.Size:
		return nil, errDamaged
	}
	b, sum := b[:len(b)-crc32.Size], b[len(b)-crc32.Size:]
	if binary.LittleEndian.Uint32(sum) != crc32.Checksum(b, checksum) {
		return nil, errDamaged
	}
	r, encoding := &Record{Key: [sha256.Size]byte(b[header-sha256.Size:])}, b[len(magic)+1]
	b = b[header:]
	intact := true
	number := func() uint64 {
		v, n := binary.Uvarint(b)
		intact, b = intact && n > 0, b[max(n, 0):]
		return v
	}
	r.Stamp.Epoch, r.Stamp.Seq = number(), number()
	r.Loaded, r.Stored, r.Lifetime = time.Duration(number()), time.Duration(number()), time.Duration(number())
	for count := number(); count > 0 && intact; count-- {
		r.Slots = append(r.Slots, version.Slot(number()%version.Slots))
	}
	if !intact || encoding > compressed {
		return nil, errDamaged
	}
	var err error
	if encoding == compressed {
		if size, err := s2.DecodedLen(b); err == nil && size > limit {
			return nil, errTooLarge
		}
		if b, err = s2.Decode(nil, b); err != nil {
			return nil, errDamaged
		}
	}
	r.Set, err = result.Decode(b, limit)
	return r, err
}
