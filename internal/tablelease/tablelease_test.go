package tablelease

import (
	"reflect"
	"testing"
	"time"

	"github.com/querycache/querycache/internal/version"
	"github.com/querycache/querycache/providers"
)

func until(end time.Duration, slots ...version.Slot) Lease {
	return Lease{Name: "wal", Until: end, Slots: slots}
}

// offset is how far the store's clock is ahead.
const offset = 1000

// hear gives s a reply to what it would send.
func hear(s *Set, epoch uint64, leases ...Lease) {
	var request providers.SyncRequest
	request.Vouches, request.Withdrawn = s.Outgoing(offset)
	reply := providers.SyncReply{Vouches: leases}
	reply.Epoch = epoch
	s.Incoming(request, reply, offset)
}

func wantAllowed(t *testing.T, s *Set, now time.Duration, slot version.Slot, want bool) {
	t.Helper()
	slots := []version.Slot{1, slot}
	if s.Allows(now, slots, nil) != want || s.Allows(now, nil, slots) != want {
		t.Errorf("at %d, want Allows for slot %d to be %t", now, slot, want)
	}
}

func wantOutgoing(t *testing.T, s *Set, want ...Lease) {
	t.Helper()
	if got, _ := s.Outgoing(offset); !reflect.DeepEqual(got, want) {
		t.Errorf("Outgoing = %v, want %v", got, want)
	}
}

func TestALapsedLeaseHoldsBackOnlyItsSlots(t *testing.T) {
	s := NewSet()
	s.Grant(until(10, 5, 7))
	wantAllowed(t, s, 9, 5, true)
	wantAllowed(t, s, 10, 5, false)
	wantAllowed(t, s, 10, 6, true)
	wantOutgoing(t, s, until(offset+10, 5, 7))
	s.Withdraw("wal")
	wantAllowed(t, s, 10, 5, true)
}

func TestAStandbyDefersToTheLeader(t *testing.T) {
	s := NewSet()
	s.Grant(until(0, 5))
	wantOutgoing(t, s, until(0, 5))

	hear(s, 1, until(offset+10, 5, 6))
	wantAllowed(t, s, 9, 6, true)
	wantAllowed(t, s, 10, 6, false)
	wantOutgoing(t, s)

	hear(s, 2) // the store has forgotten the leader's
	wantAllowed(t, s, 10, 6, false)
	wantOutgoing(t, s, until(0, 5))
}

func TestAWithdrawalReleasesAndForgettingDoesNot(t *testing.T) {
	s := NewSet()
	hear(s, 1, until(offset+10, 5))
	hear(s, 2)
	wantAllowed(t, s, 10, 5, false)
	hear(s, 2, until(offset+20, 5))
	wantAllowed(t, s, 10, 5, true)
	wantAllowed(t, s, 20, 5, false)
	hear(s, 2)
	wantAllowed(t, s, 20, 5, true)
}

func TestAWithdrawalIsSentUntilItIsAnswered(t *testing.T) {
	s := NewSet()
	s.Withdraw("wal")
	s.Incoming(providers.SyncRequest{}, providers.SyncReply{Vouches: []Lease{until(0, 5)}}, offset)
	wantAllowed(t, s, 10, 5, true)
	if _, withdrawn := s.Outgoing(offset); len(withdrawn) != 1 {
		t.Errorf("before the answer, withdrawn = %q", withdrawn)
	}
	hear(s, 0)
	if _, withdrawn := s.Outgoing(offset); len(withdrawn) != 0 {
		t.Errorf("after the answer, withdrawn = %q", withdrawn)
	}
}

func TestALapsedLeaseHoldsBackUnknownTables(t *testing.T) {
	s := NewSet()
	wantAllowed(t, s, 10, version.AnyTable, true)
	s.Grant(until(10, 5))
	wantAllowed(t, s, 9, version.AnyTable, true)
	wantAllowed(t, s, 10, version.AnyTable, false)
}

func TestLeasesLapseOneByOne(t *testing.T) {
	s := NewSet()
	s.Grant(until(10, 5))
	s.Grant(Lease{Name: "other", Until: 20, Slots: []version.Slot{6}})
	wantAllowed(t, s, 19, 5, false)
	wantAllowed(t, s, 19, 6, true)
	wantAllowed(t, s, 20, 6, false)
}

func TestLeavingKeepsTheLeadersLease(t *testing.T) {
	s := NewSet()
	s.Grant(until(0, 5))
	hear(s, 1, until(offset+10, 5))
	s.Leave("wal")
	wantAllowed(t, s, 9, 5, true)
	wantAllowed(t, s, 10, 5, false)
	if granted, withdrawn := s.Outgoing(offset); granted != nil || withdrawn != nil {
		t.Errorf("Outgoing = %v, %q, want nothing", granted, withdrawn)
	}
}
