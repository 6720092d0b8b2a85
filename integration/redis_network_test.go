package integration

import (
	"bytes"
	"context"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"
)

// A lossyFeed silently discards what Redis publishes to one client, and lets its commands work.
// The zero value loses nothing, and it is safe for concurrent use.
type lossyFeed struct {
	losing atomic.Bool
	lost   atomic.Int64
}

func (l *lossyFeed) connect(t testing.TB, addr string) *redis.Client {
	dial := func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return lossyConn{conn, l}, nil
	}
	return closedWith(t, redis.NewClient(&redis.Options{Addr: addr, Dialer: dial}))
}

type lossyConn struct {
	net.Conn
	feed *lossyFeed
}

// Read relies on small messages arriving whole, as they do on loopback.
func (c lossyConn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if err != nil || !c.feed.losing.Load() || !bytes.Contains(p[:n], []byte("$7\r\nmessage\r\n")) {
			return n, err
		}
		c.feed.lost.Add(1)
	}
}

// A commandHook is a redis.Hook that is called before each command is sent.
type commandHook func(redis.Cmder)

func (commandHook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (h commandHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		h(cmd)
		return next(ctx, cmd)
	}
}

func (h commandHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			h(cmd)
		}
		return next(ctx, cmds)
	}
}

func mentions(cmd redis.Cmder, key string) bool {
	return slices.ContainsFunc(cmd.Args(), func(arg any) bool { return arg == key })
}
