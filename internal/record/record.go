// Package record is the format of an entry in the shared tier. docs/redis.md describes it.
//
// The package holds no state. It frames the rows, and leaves their encoding to [result.Rows].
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

	// headerSize covers the magic, the format version, the encoding and the key.
	headerSize = len(magic) + 2 + sha256.Size
)

// The encodings of the rows.
const (
	plain byte = iota
	compressed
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
	Rows  result.Rows
}

// Encode reports false for a result that the format cannot hold.
func (r *Record) Encode() (_ []byte, ok bool) {
	rows, ok := r.Rows.Append(make([]byte, 0, r.Rows.Size()/2))
	if !ok {
		return nil, false
	}
	encoding := plain
	if len(rows) > compressAbove {
		packed := s2.Encode(nil, rows)
		if len(packed) < len(rows) {
			encoding, rows = compressed, packed
		}
	}
	b := make([]byte, 0, 96+3*len(r.Slots)+len(rows))
	b = append(b, magic...)
	b = append(b, formatVersion, encoding)
	b = append(b, r.Key[:]...)
	b = binary.AppendUvarint(b, r.Stamp.Epoch)
	b = binary.AppendUvarint(b, r.Stamp.Seq)
	b = binary.AppendUvarint(b, uint64(r.Loaded))
	b = binary.AppendUvarint(b, uint64(r.Stored))
	b = binary.AppendUvarint(b, uint64(r.Lifetime))
	b = binary.AppendUvarint(b, uint64(len(r.Slots)))
	for _, slot := range r.Slots {
		b = binary.AppendUvarint(b, uint64(slot))
	}
	b = append(b, rows...)
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, checksum)), true
}

// Decode reads a record whose rows take at most about limit bytes.
func Decode(b []byte, limit int, decodeRows result.Decoder) (*Record, error) {
	b, err := checkFrame(b, limit)
	if err != nil {
		return nil, err
	}
	encoding := b[len(magic)+1]
	r := &Record{Key: [sha256.Size]byte(b[headerSize-sha256.Size:])}

	numbers := numberReader{rest: b[headerSize:]}
	r.Stamp.Epoch = numbers.next()
	r.Stamp.Seq = numbers.next()
	r.Loaded = time.Duration(numbers.next())
	r.Stored = time.Duration(numbers.next())
	r.Lifetime = time.Duration(numbers.next())
	for count := numbers.next(); count > 0 && !numbers.bad; count-- {
		r.Slots = append(r.Slots, version.Slot(numbers.next()%version.Slots))
	}
	if numbers.bad || encoding > compressed {
		return nil, errDamaged
	}

	rows := numbers.rest
	if encoding == compressed {
		rows, err = decompress(rows, limit)
		if err != nil {
			return nil, err
		}
	}
	r.Rows, err = decodeRows(rows, limit)
	if err != nil {
		return nil, err
	}
	return r, nil
}

// checkFrame checks the magic, the format version, the size and the checksum. It returns the record
// without its checksum.
func checkFrame(b []byte, limit int) ([]byte, error) {
	switch {
	case len(b) <= len(magic) || !bytes.HasPrefix(b, []byte(magic)):
		return nil, errDamaged
	case b[len(magic)] != formatVersion:
		return nil, fmt.Errorf("its format version, %d, is unknown to this release", b[len(magic)])
	case len(b) > limit+4*version.Slots:
		return nil, errTooLarge
	case len(b) < headerSize+crc32.Size:
		return nil, errDamaged
	}
	body, sum := b[:len(b)-crc32.Size], b[len(b)-crc32.Size:]
	if binary.LittleEndian.Uint32(sum) != crc32.Checksum(body, checksum) {
		return nil, errDamaged
	}
	return body, nil
}

func decompress(packed []byte, limit int) ([]byte, error) {
	size, err := s2.DecodedLen(packed)
	if err != nil {
		return nil, errDamaged
	}
	if size > limit {
		return nil, errTooLarge
	}
	rows, err := s2.Decode(nil, packed)
	if err != nil {
		return nil, errDamaged
	}
	return rows, nil
}

// A numberReader reads varints. It sets bad if one is malformed.
type numberReader struct {
	rest []byte
	bad  bool
}

func (r *numberReader) next() uint64 {
	number, size := binary.Uvarint(r.rest)
	if size <= 0 {
		r.bad = true
		return 0
	}
	r.rest = r.rest[size:]
	return number
}
