package feed

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/querycache/querycache/internal/workers"
	"github.com/querycache/querycache/providers"
)

const (
	// minRenewalTimeout is the least time that a round gets to renew a lease, however short that is.
	minRenewalTimeout = time.Second
	// sendTimeout bounds a round that no lease hangs on. It may have to connect first.
	sendTimeout = 5 * time.Second
	// maxRewatchPause bounds the pause before Watch is called again.
	maxRewatchPause = 250 * time.Millisecond
)

// A syncer carries messages between a state and the store. It has a goroutine that makes the rounds,
// one at a time, and for a member another that listens for notices.
type syncer struct {
	config  *Config
	state   *state
	runners *runners

	// life ends both goroutines.
	life       context.Context
	goroutines sync.WaitGroup
	// listening is closed once Watch is listening for the first time, or has failed.
	listening chan struct{}
}

func newSyncer(life context.Context, config *Config, state *state, runners *runners) *syncer {
	return &syncer{config: config, state: state, runners: runners, life: life, listening: make(chan struct{})}
}

func (s *syncer) startRounds() { s.goroutines.Go(s.makeRounds) }

func (s *syncer) startWatching() { s.goroutines.Go(s.watch) }

// wait returns when the goroutines have ended.
func (s *syncer) wait() { s.goroutines.Wait() }

// makeRounds makes a round whenever one is requested, and otherwise in time to renew the lease or
// to send again what the store has not taken.
func (s *syncer) makeRounds() {
	renewal := time.NewTimer(s.config.renewEvery())
	defer renewal.Stop()
	for {
		select {
		case <-s.state.roundWanted:
			s.sync(s.life, ordinaryRound)
		case <-renewal.C:
			if !s.state.isIdle() {
				s.sync(s.life, ordinaryRound)
			}
		case <-s.life.Done():
			return
		}
		renewal.Reset(s.config.renewEvery())
	}
}

// sync makes one round. Only makeRounds may call it, or Close once makeRounds has ended.
func (s *syncer) sync(ctx context.Context, kind roundKind) {
	r := s.state.beginRound(kind)
	timeout := sendTimeout
	if r.request.Lease > 0 {
		timeout = max(r.request.Lease, minRenewalTimeout)
	}
	reply, err := callWithin(ctx, s.runners, timeout, func(ctx context.Context) (providers.SyncReply, error) {
		return s.config.Shared.Sync(ctx, r.request)
	})
	news := s.state.endRound(r, reply, err)

	// A round that Close has interrupted says nothing about the store.
	if news.outage != nil && !errors.Is(news.outage, context.Canceled) {
		s.config.Failed(fmt.Errorf("querycache: the shared tier cannot be reached, so nothing is served until it can: %w", news.outage))
	}
	if len(news.applied) > 0 {
		s.config.Applied(news.applied)
	}
}

// watch listens for notices, and begins again whenever the connection fails.
func (s *syncer) watch() {
	closeListening := sync.OnceFunc(func() { close(s.listening) })
	notify := func(n providers.Notice) {
		applied := s.state.applyNotice(n)
		if len(applied) > 0 {
			s.config.Applied(applied)
		}
		closeListening()
	}
	for s.life.Err() == nil {
		s.watchOnce(notify)
		closeListening()
		workers.Sleep(s.life, min(s.config.renewEvery(), maxRewatchPause))
	}
}

// watchOnce calls Watch, and drops its error. Lost notices only cost time, and the rounds report a
// store that is away.
func (s *syncer) watchOnce(notify func(providers.Notice)) {
	ctx, cancel := context.WithCancel(s.life)
	defer cancel()
	_, _ = call(ctx, s.runners, func(ctx context.Context) (struct{}, error) {
		return struct{}{}, s.config.Shared.Watch(ctx, notify)
	})
}
