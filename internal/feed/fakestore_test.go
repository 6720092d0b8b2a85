package feed

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/querycache/querycache/providers"
)

var errDown = errors.New("the store is down")

// storeAhead is how far the fake store's clock is ahead of the instance's.
const storeAhead = time.Hour

// A fakeStore is a providers.Shared for one instance. The test plays all the others: it appends their
// invalidations, acknowledges for them, and sends each notice by hand.
type fakeStore struct {
	started time.Time

	mu       sync.Mutex
	progress providers.Progress
	feed     []providers.Invalidation
	values   map[string][]byte
	locks    map[string]string
	// requests are the calls of Sync, failed ones too, with their slots sorted.
	requests []providers.SyncRequest
	// calls counts those of the other methods.
	calls map[string]int

	// err, if set, fails every call but Watch.
	err error
	// gate, if set, holds each call back after it has taken effect, whatever its context says.
	gate chan struct{}
	// editReply, if set, may change each reply.
	editReply func(*providers.SyncReply)
	// keepsNoMessages makes every reply to a member give Versions in place of Missed.
	keepsNoMessages bool
	// dropsDetail makes it a store that was written before there was any.
	dropsDetail bool

	// notify is that of the present call of Watch, which hangUp ends.
	notify func(providers.Notice)
	hangUp chan struct{}
}

func newFakeStore() *fakeStore {
	s := &fakeStore{
		started: time.Now(),
		values:  map[string][]byte{},
		locks:   map[string]string{},
		calls:   map[string]int{},
		hangUp:  make(chan struct{}),
	}
	s.progress.Epoch = 1
	return s
}

// locked runs a step of the test that touches the store's fields.
func (s *fakeStore) locked(step func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	step()
}

func (s *fakeStore) fail(err error) { s.locked(func() { s.err = err }) }

// hold makes calls wait at the gate until release.
func (s *fakeStore) hold() { s.locked(func() { s.gate = make(chan struct{}) }) }

func (s *fakeStore) release() {
	s.locked(func() {
		if s.gate != nil {
			close(s.gate)
			s.gate = nil
		}
	})
}

// takeRequests returns the requests since it was last called.
func (s *fakeStore) takeRequests() (requests []providers.SyncRequest) {
	s.locked(func() {
		requests = s.requests
		s.requests = nil
	})
	return requests
}

func (s *fakeStore) callsOf(method string) (n int) {
	s.locked(func() { n = s.calls[method] })
	return n
}

// appendRemote adds another instance's invalidation, and returns its notice.
func (s *fakeStore) appendRemote(slots ...providers.Slot) providers.Notice {
	s.locked(func() { s.appendLocked("other", slots, nil) })
	return s.lastNotice()
}

func (s *fakeStore) appendLocked(from string, slots []providers.Slot, detail []byte) {
	if s.dropsDetail {
		detail = nil
	}
	s.progress.Seq++
	s.feed = append(s.feed, providers.Invalidation{Seq: s.progress.Seq, From: from, Slots: slots, Detail: detail})
}

// lastNotice returns the notice of the invalidation at the end of the feed.
func (s *fakeStore) lastNotice() (n providers.Notice) {
	s.locked(func() { n = providers.Notice{Progress: s.progress, Appended: new(s.feed[len(s.feed)-1])} })
	return n
}

// acknowledge has every member apply the feed up to seq, and returns the notice of that.
func (s *fakeStore) acknowledge(seq uint64) (n providers.Notice) {
	s.locked(func() {
		s.progress.Acknowledged = seq
		n.Progress = s.progress
	})
	return n
}

func (s *fakeStore) startEpoch() {
	s.locked(func() {
		s.progress = providers.Progress{Position: providers.Position{Epoch: s.progress.Epoch + 1}}
		s.feed = nil
	})
}

// call counts a call, runs its effect unless the store is failing, and waits at the gate.
func (s *fakeStore) call(method string, effect func()) error {
	s.mu.Lock()
	s.calls[method]++
	err, gate := s.err, s.gate
	if err == nil {
		effect()
	}
	s.mu.Unlock()
	if gate != nil {
		<-gate
	}
	return err
}

func (s *fakeStore) Get(_ context.Context, key string) (value []byte, err error) {
	if key == "panic" {
		panic("a bug")
	}
	err = s.call("Get", func() { value = s.values[key] })
	return value, err
}

func (s *fakeStore) Set(_ context.Context, key string, value []byte, _ time.Duration) error {
	return s.call("Set", func() { s.values[key] = value })
}

func (s *fakeStore) Lock(_ context.Context, name, owner string, _ time.Duration) (held bool, err error) {
	err = s.call("Lock", func() {
		if s.locks[name] == "" {
			s.locks[name] = owner
		}
		held = s.locks[name] == owner
	})
	return held, err
}

func (s *fakeStore) Sync(_ context.Context, request providers.SyncRequest) (reply providers.SyncReply, err error) {
	request.Slots = slices.Sorted(slices.Values(request.Slots))
	s.locked(func() { s.requests = append(s.requests, request) })
	err = s.call("Sync", func() { reply = s.syncLocked(request) })
	return reply, err
}

func (s *fakeStore) syncLocked(request providers.SyncRequest) providers.SyncReply {
	if len(request.Slots) > 0 {
		s.appendLocked(request.Instance, request.Slots, request.Detail)
	}
	if request.Await {
		s.progress.Awaited = s.progress.Seq
	}
	reply := providers.SyncReply{Progress: s.progress, Clock: time.Since(s.started) + storeAhead, LongestLease: request.Lease}
	switch {
	case request.Lease == 0:
	case request.Applied.Epoch == s.progress.Epoch && !s.keepsNoMessages:
		reply.Missed = slices.Clone(s.feed[request.Applied.Seq:])
	default:
		reply.Versions = make([]uint64, providers.Slots)
		for _, invalidation := range s.feed {
			for _, slot := range invalidation.Slots {
				reply.Versions[slot] = invalidation.Seq
			}
		}
	}
	if s.editReply != nil {
		s.editReply(&reply)
	}
	return reply
}

func (s *fakeStore) Watch(ctx context.Context, notify func(providers.Notice)) error {
	s.locked(func() {
		s.calls["Watch"]++
		s.notify = notify
	})
	notify(providers.Notice{})
	select {
	case <-s.hangUp:
		return errDown
	case <-ctx.Done():
		return ctx.Err()
	}
}
