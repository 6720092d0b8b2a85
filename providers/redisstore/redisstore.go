// Package redisstore shares a cache between instances through Redis 6 or later: a single server,
// Sentinel or Cluster.
package redisstore

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache/providers"
)

// A Store is a [providers.Shared] on Redis.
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
	value, err := s.client.Get(ctx, s.prefix+"e:"+key).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	return value, err
}

// Set implements [providers.Shared].
func (s *Store) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	return s.client.Set(ctx, s.prefix+"e:"+key, value, max(ttl, time.Millisecond)).Err()
}

var lockScript = redis.NewScript(`
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('DEL', KEYS[1])
if ARGV[2] == '0' then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1`)

// Lock implements [providers.Shared].
func (s *Store) Lock(ctx context.Context, name, owner string, ttl time.Duration) (bool, error) {
	milliseconds := int64((ttl + time.Millisecond - 1) / time.Millisecond)
	return lockScript.Run(ctx, s.client, []string{s.prefix + "l:" + name}, owner, milliseconds).Bool()
}

//go:embed sync.lua
var syncSource string

var syncScript = redis.NewScript(syncSource)

// assumedLease is how long acknowledgements wait in an epoch that was started by a request
// without a lease, since nothing then says how long the forgotten leases were.
const assumedLease = 500 * time.Millisecond

// Sync implements [providers.Shared].
func (s *Store) Sync(ctx context.Context, r providers.SyncRequest) (providers.SyncReply, error) {
	settle := r.Lease
	if settle == 0 {
		settle = assumedLease
	}
	fields, err := syncScript.Run(ctx, s.client, []string{s.prefix + "meta"}, s.prefix+"feed", r.Instance,
		r.Applied.Epoch, r.Applied.Seq, r.Lease.Microseconds(), r.Leave, r.Await, formatSlots(r.Slots), settle.Microseconds(),
		formatVouches(r.Vouches), strings.Join(r.Withdrawn, " ")).StringSlice()
	if redis.HasErrorPrefix(err, "WRONGTYPE") {
		err = fmt.Errorf("%w: delete the key %smeta, or choose another prefix", err, s.prefix)
	}
	if err != nil {
		return providers.SyncReply{}, err
	}
	return parseReply(fields, r.Applied.Seq)
}

// Watch implements [providers.Shared].
func (s *Store) Watch(ctx context.Context, notify func(providers.Notice)) error {
	subscription := s.client.Subscribe(ctx, s.prefix+"feed")
	defer subscription.Close()
	defer context.AfterFunc(ctx, func() { _ = subscription.Close() })() // a read does not watch its context
	for pinged := false; ; {
		received, err := subscription.ReceiveTimeout(ctx, time.Second)
		var timeout interface{ Timeout() bool }
		if errors.As(err, &timeout) && timeout.Timeout() && !pinged {
			pinged, err = true, subscription.Ping(ctx)
		} else {
			pinged = false
		}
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
