package testserver

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// do sends one command on a connection of its own, and returns the reply as text.
func (r *Redis) do(ctx context.Context, args ...any) (string, error) {
	client := redis.NewClient(&redis.Options{Addr: r.Addr(), Protocol: 2})
	defer client.Close()
	reply, err := client.Do(ctx, args...).Result()
	if err != nil {
		return "", fmt.Errorf("testserver: %v: %w", args, err)
	}
	return fmt.Sprint(reply), nil
}

// awaitReply repeats a command until its reply contains want.
func (r *Redis) awaitReply(want string, args ...any) error {
	return await(fmt.Sprintf("%v answers %q", args, want), func(ctx context.Context) error {
		reply, err := r.do(ctx, args...)
		if err == nil && !strings.Contains(reply, want) {
			return errors.New(reply)
		}
		return err
	})
}

// A redisGroup is servers that are addressed and closed together.
type redisGroup []*Redis

func (g redisGroup) addrs() []string {
	addrs := make([]string, len(g))
	for i, r := range g {
		addrs[i] = r.Addr()
	}
	return addrs
}

func (g redisGroup) close() (err error) {
	for _, r := range g {
		err = errors.Join(err, r.Close())
	}
	return err
}
