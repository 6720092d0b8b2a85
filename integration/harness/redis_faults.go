package harness

import (
	"bytes"
	"context"
	"net"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"
)

// A LossyFeed silently discards what Redis publishes to one client, and lets its commands work.
// The zero value loses nothing, and it is safe for concurrent use.
type LossyFeed struct {
	Losing atomic.Bool
	Lost   atomic.Int64
}

// Connect returns a client whose messages are lost while Losing is set.
func (l *LossyFeed) Connect(t testing.TB, addr string) *redis.Client {
	dial := func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return lossyConn{conn, l}, nil
	}
	return CloseAtEnd(t, redis.NewClient(&redis.Options{Addr: addr, Dialer: dial}))
}

type lossyConn struct {
	net.Conn
	feed *LossyFeed
}

// Read relies on small messages arriving whole, as they do on loopback.
func (c lossyConn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if err != nil || !c.feed.Losing.Load() || !bytes.Contains(p[:n], []byte("$7\r\nmessage\r\n")) {
			return n, err
		}
		c.feed.Lost.Add(1)
	}
}

// A CommandHook is a redis.Hook that is called before each command is sent.
type CommandHook func(redis.Cmder)

// DialHook leaves dialling as it is.
func (CommandHook) DialHook(next redis.DialHook) redis.DialHook { return next }

// ProcessHook calls h before a single command.
func (h CommandHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		h(cmd)
		return next(ctx, cmd)
	}
}

// ProcessPipelineHook calls h for each command of a pipeline.
func (h CommandHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			h(cmd)
		}
		return next(ctx, cmds)
	}
}

// HasArgument reports whether key is one of the command's arguments.
func HasArgument(cmd redis.Cmder, key string) bool {
	return slices.ContainsFunc(cmd.Args(), func(arg any) bool { return arg == key })
}
