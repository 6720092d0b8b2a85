package catalog

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/probe"
)

// Names is what is known of how a session resolves names. It does not change once it is made.
type Names struct {
	// Path is the search path. Nil means that any schema may be on it.
	Path []string
	// Exact reports that Path is the server's own account of the path, so that the first match on it
	// shadows the others. Otherwise the path is loose, and any match may be the one.
	Exact bool
	// Temps are the session's temporary relations and types.
	Temps map[string]probe.TempKind
	// ID is the same for equal Names.
	ID [sha256.Size]byte
	// PathID is the same for equal exact paths, and zero for a loose one.
	PathID uint64
}

// NewNames returns Names with their IDs. The caller must not change path or temps afterwards.
func NewNames(path []string, exact bool, temps map[string]probe.TempKind) *Names {
	n := &Names{Path: path, Exact: exact, Temps: temps}
	n.ID = sha256.Sum256(fmt.Appendf(nil, "%q %t %#v", path, exact, temps)) // fmt sorts a map's keys
	if exact {
		n.PathID = xxhash.Sum64String(strings.Join(path, "\x00"))
	}
	return n
}

// LoosePath returns the schemas that a search_path given by constants may lead to, for use as
// Names.Path. It returns nil, for any schema, if the path is not known or depends on the role.
func LoosePath(path []string) []string {
	if len(path) == 0 || slices.Contains(path, "$user") {
		return nil
	}
	return append([]string{"pg_catalog"}, path...)
}
