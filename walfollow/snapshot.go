package walfollow

import (
	"slices"
	"strconv"
	"strings"
)

// visibility reads a snapshot in PostgreSQL's text form, "xmin:xmax:running,running". It returns a
// function that reports whether a transaction had ended by then. Nothing is visible in a snapshot
// that cannot be read.
func visibility(snapshot string) func(xid uint32) bool {
	ids := parseXIDs(snapshot)
	if len(ids) < 2 {
		return func(uint32) bool { return false }
	}
	xmax := ids[1]
	running := ids[2:]
	return func(xid uint32) bool {
		// Transaction ids wrap around, so they are compared by their difference, as the server does.
		beforeXmax := int32(xid-xmax) < 0
		return beforeXmax && !slices.Contains(running, xid)
	}
}

// parseXIDs returns the transaction ids in a text. It cuts them to 32 bits, as they are in the log.
func parseXIDs(text string) (ids []uint32) {
	isSeparator := func(c rune) bool { return c < '0' || c > '9' }
	for field := range strings.FieldsFuncSeq(text, isSeparator) {
		id, _ := strconv.ParseUint(field, 10, 64) // It is all digits, and the server's ids fit.
		ids = append(ids, uint32(id))
	}
	return ids
}
