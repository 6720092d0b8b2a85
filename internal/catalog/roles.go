package catalog

import (
	"slices"

	"github.com/cespare/xxhash/v2"
)

// A role is what decides which row security policies apply to someone.
type role struct {
	// rights sums up its attributes and its own memberships.
	rights uint64
	groups []uint32
}

func (l *loader) role(r *row) {
	oid := r.oid()
	if l.roles[oid] == nil {
		l.roles[oid] = new(role)
	}
	l.roles[oid].groups = append(l.roles[oid].groups, r.oids()...)
	l.roles[oid].rights += xxhash.Sum64String(r.text())
}

// Rights sums up a role's attributes and all that it is a member of.
func (s *Snapshot) Rights(oid uint32) (sum uint64) {
	reached := []uint32{oid}
	for i := 0; i < len(reached); i++ {
		r := s.roles[reached[i]]
		if r == nil {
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

// Watches reports whether the fingerprint would show a change to this role's rights. Where the
// catalogs of roles are hidden, it shows only those of the role that reads it.
func (s *Snapshot) Watches(role uint32) bool { return s.access.roles || role == s.Session.Role }
