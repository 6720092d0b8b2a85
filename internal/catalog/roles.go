package catalog

import (
	"slices"

	"github.com/cespare/xxhash/v2"
)

// A roleGraph holds what decides which row security policies apply to each role, by its OID. A role
// with ordinary attributes and no memberships is absent.
type roleGraph map[uint32]*role

type role struct {
	// rights sums up its attributes and its own memberships.
	rights uint64
	// groups are the roles that it is directly a member of.
	groups []uint32
}

// add records one fact about a role, given as text, and the groups that the fact makes it a member of.
// The hashes are added up, so the order of the calls makes no difference.
func (g roleGraph) add(oid uint32, groups []uint32, fact string) {
	r, ok := g[oid]
	if !ok {
		r = new(role)
		g[oid] = r
	}
	r.groups = append(r.groups, groups...)
	r.rights += xxhash.Sum64String(fact)
}

// rights adds up the rights of a role and of each group that it reaches, counted once.
func (g roleGraph) rights(oid uint32) uint64 {
	var sum uint64
	reached := []uint32{oid}
	for i := 0; i < len(reached); i++ {
		r, ok := g[reached[i]]
		if !ok {
			continue
		}
		sum += r.rights
		for _, group := range r.groups {
			if !slices.Contains(reached, group) {
				reached = append(reached, group)
			}
		}
	}
	return sum
}
