// Package redisstore shares a cache between instances through Redis 6 or later: a single server,
// Sentinel or Cluster.
//
// All its state is in Redis, under one prefix: a key for each entry and each lock, and one hash for
// the feed of invalidations, which a Lua script changes in atomic steps. Since the feed is a single
// key, the script also runs on a Cluster. Notices go over one Pub/Sub channel. The package touches
// no other key, and knows nothing of SQL or of what an entry holds.
package redisstore

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache/providers"
)

// What follows the prefix in the names of keys and of the channel. Other releases use the same.
const (
	entryKeys   = "e:"
	lockKeys    = "l:"
	feedKey     = "meta"
	feedChannel = "feed"
)

// A Store is a [providers.Shared] on Redis. It is safe for concurrent use.
type Store struct {
	client redis.UniversalClient
	prefix string
}

// An Option configures a [Store].
type Option struct{ set func(*Store) }

// Prefix sets what every key and channel begins with. Instances invalidate each other only
// under the same prefix. The default is "querycache:".
func Prefix(prefix string) Option { return Option{func(s *Store) { s.prefix = prefix }} }

// New returns a Store that works through client. The caller keeps the client, and closes it
// after the cache. New makes no connection.
func New(client redis.UniversalClient, opts ...Option) *Store {
	s := &Store{client: client, prefix: "querycache:"}
	for _, o := range opts {
		if o.set != nil {
			o.set(s)
		}
	}
	return s
}

// Get implements [providers.Shared].
func (s *Store) Get(ctx context.Context, key string) ([]byte, error) {
	value, err := s.client.Get(ctx, s.prefix+entryKeys+key).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	return value, err
}

// Set implements [providers.Shared].
func (s *Store) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	// Redis counts in milliseconds, and go-redis takes a ttl of zero to mean for ever.
	return s.client.Set(ctx, s.prefix+entryKeys+key, value, max(ttl, time.Millisecond)).Err()
}

// lockScript takes the owner and the ttl in milliseconds, and returns 1 if the owner now holds the lock.
var lockScript = redis.NewScript(`
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('DEL', KEYS[1])
if ARGV[2] == '0' then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1`)

// Lock implements [providers.Shared].
func (s *Store) Lock(ctx context.Context, name, owner string, ttl time.Duration) (bool, error) {
	// It is rounded up, since zero would give the lock up.
	milliseconds := int64((ttl + time.Millisecond - 1) / time.Millisecond)
	return lockScript.Run(ctx, s.client, []string{s.prefix + lockKeys + name}, owner, milliseconds).Bool()
}

//go:embed sync.lua
var syncSource string

var syncScript = redis.NewScript(syncSource)

// assumedLease is how long acknowledgements wait in an epoch that was started by a request
// without a lease, since nothing then says how long the forgotten leases were.
const assumedLease = 500 * time.Millisecond

// Sync implements [providers.Shared].
func (s *Store) Sync(ctx context.Context, r providers.SyncRequest) (providers.SyncReply, error) {
	forgottenLease := cmp.Or(r.Lease, assumedLease)
	// The arguments are in the order in which sync.lua names them.
	fields, err := syncScript.Run(ctx, s.client, []string{s.prefix + feedKey},
		s.prefix+feedChannel,
		r.Instance,
		r.Applied.Epoch,
		r.Applied.Seq,
		r.Lease.Microseconds(),
		r.Leave,
		r.Await,
		formatSlots(r.Slots),
		forgottenLease.Microseconds(),
		formatTableLeases(r.Vouches),
		strings.Join(r.Withdrawn, " "),
		formatDetail(r.Detail),
	).StringSlice()
	if redis.HasErrorPrefix(err, "WRONGTYPE") {
		err = fmt.Errorf("%w: delete the key %s, or choose another prefix", err, s.prefix+feedKey)
	}
	if err != nil {
		return providers.SyncReply{}, err
	}
	return parseReply(fields, r.Applied.Seq)
}

// Watch implements [providers.Shared].
func (s *Store) Watch(ctx context.Context, notify func(providers.Notice)) error {
	subscription := s.client.Subscribe(ctx, s.prefix+feedChannel)
	defer subscription.Close()
	// A read does not watch its context, so the subscription is closed under it.
	stop := context.AfterFunc(ctx, func() { _ = subscription.Close() })
	defer stop()
	for {
		received, err := receive(ctx, subscription)
		if err != nil {
			return err
		}
		switch r := received.(type) {
		case *redis.Subscription:
			notify(providers.Notice{})
		case *redis.Message:
			notify(parseNotice(r.Payload))
		}
	}
}

// pingAfter is how long a subscription may be silent before it is pinged, and how long the answer may take.
const pingAfter = time.Second

// receive returns the next thing that the server sends. A quiet channel and a dead connection look
// alike, so after a silence it sends a ping, and fails if even that brings nothing.
func receive(ctx context.Context, subscription *redis.PubSub) (any, error) {
	received, err := subscription.ReceiveTimeout(ctx, pingAfter)
	if !isTimeout(err) {
		return received, err
	}
	if err := subscription.Ping(ctx); err != nil {
		return nil, err
	}
	return subscription.ReceiveTimeout(ctx, pingAfter)
}

func isTimeout(err error) bool {
	var timeout interface{ Timeout() bool }
	return errors.As(err, &timeout) && timeout.Timeout()
}
