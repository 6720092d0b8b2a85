// Package key encodes a query's arguments for its cache key, so that two encodings are equal only if
// the driver would send the same values. Equal values may get different encodings, as int32(1) and
// int64(1) do, which only costs a miss.
//
// The bytes go into the names of entries in the shared store, so changing them makes instances miss
// each other's entries. The package's only state is what it has learned of each Go type (types.go).
// It is safe for concurrent use, and imports package analysis alone, to recognize strings such as 'now'.
package key

import (
	"database/sql/driver"
	"encoding/binary"
	"errors"

	"github.com/querycache/querycache/internal/analysis"
)

const (
	// MaxSize bounds a key.
	MaxSize = 256 << 10
	// maxNesting bounds the depth of an argument, and so ends a walk round a cycle.
	maxNesting = 32
)

// A tag stands before each value, and says how the bytes after it are to be read.
const (
	tagNil       = 0
	tagTyped     = 1 // the name of a type follows, and then a value of it
	tagInt       = 2
	tagString    = 3
	tagReflected = 4 // an argument of any other type, which begins with tagTyped
)

var (
	errClock    = errors.New("an argument may name the clock, as 'now' and 'today' do")
	errTooLarge = errors.New("its arguments are too large for a key")
	errInexact  = errors.New("an argument cannot be encoded exactly")
)

// Text appends a string after its length, so that it cannot run into what follows.
func Text[T string | []byte](b []byte, s T) []byte {
	b = binary.AppendUvarint(b, uint64(len(s)))
	return append(b, s...)
}

// Arguments appends the arguments by name, type and value. The error says why there can be no key,
// and the bytes are then of no use.
//
// It runs on every cache hit. So the commonest types are encoded without reflection, and without
// allocating if b has room.
func Arguments(b []byte, args []driver.NamedValue) (_ []byte, err error) {
	for i := range args {
		b = Text(b, args[i].Name)
		switch v := args[i].Value.(type) {
		case nil:
			b = append(b, tagNil)
		case int:
			b = binary.AppendVarint(append(b, tagInt), int64(v))
		case int64: // which database/sql turns an int into, for some drivers
			b = binary.AppendVarint(append(b, tagInt), v)
		case string:
			b, err = appendString(append(b, tagString), v)
		default:
			b, err = appendReflected(append(b, tagReflected), v)
		}
		if err != nil {
			return b, err
		}
	}
	return b, nil
}

// appendString appends a string that the server will see. It refuses one that may be read as the
// present time, since the same key would then stand for another result a moment later.
func appendString[T string | []byte](b []byte, s T) ([]byte, error) {
	if len(b)+len(s) > MaxSize {
		return b, errTooLarge
	}
	if analysis.NamesClock(s) {
		return b, errClock
	}
	return Text(b, s), nil
}
