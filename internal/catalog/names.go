package catalog

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/probe"
)

// Names is what is known of how a session resolves names.
type Names struct {
	// Path is the search path. Nil means that any schema may be on it.
	Path []string
	// Exact reports that the first match on Path is the one. Otherwise any match may be.
	Exact bool
	Temps map[string]probe.TempKind
	// ID is the same for equal Names.
	ID [sha256.Size]byte
	// PathID is the same for equal exact paths, and zero for a loose one.
	PathID uint64
}

// NewNames returns Names with their ID.
func NewNames(path []string, exact bool, temps map[string]probe.TempKind) *Names {
	n := &Names{Path: path, Exact: exact, Temps: temps, ID: sha256.Sum256(fmt.Appendf(nil, "%q %t %#v", path, exact, temps))}
	if exact {
		n.PathID = xxhash.Sum64String(strings.Join(path, "\x00"))
	}
	return n
}

// LoosePath returns the schemas that a search_path given by constants may lead to.
func LoosePath(path []string) []string {
	if len(path) == 0 || slices.Contains(path, "$user") {
		return nil
	}
	return append([]string{"pg_catalog"}, path...)
}
