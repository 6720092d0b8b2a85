package testserver

import (
	"context"
	"errors"
	"fmt"
	"strconv"
)

// SentinelMaster is the name under which a [SentinelSet] monitors its master.
const SentinelMaster = "querycache"

const sentinelCount, sentinelQuorum = 3, 2

// SentinelSet is a throwaway Redis master with one replica and three sentinels.
type SentinelSet struct {
	master, replica *Redis
	servers         redisGroup
	sentinels       redisGroup
}

// StartSentinelSet returns once the set is able to fail over.
func StartSentinelSet() (*SentinelSet, error) {
	s := &SentinelSet{}
	if err := s.create(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *SentinelSet) create() (err error) {
	s.master, err = s.startServer()
	if err != nil {
		return err
	}
	s.replica, err = s.startServer("--replicaof", loopback, strconv.Itoa(s.master.port))
	if err != nil {
		return err
	}
	// A sentinel that misses the replica at first sight looks again only after ten seconds.
	if err := s.master.awaitReply("state=online", "INFO", "replication"); err != nil {
		return err
	}
	for range sentinelCount {
		if err := s.startSentinel(); err != nil {
			return err
		}
	}
	for _, sentinel := range s.sentinels {
		if err := sentinel.awaitReply(fmt.Sprint("OK ", sentinelCount), "SENTINEL", "CKQUORUM", SentinelMaster); err != nil {
			return err
		}
		if err := sentinel.awaitReply("master-link-status ok", "SENTINEL", "REPLICAS", SentinelMaster); err != nil {
			return err
		}
	}
	return nil
}

func (s *SentinelSet) startServer(args ...string) (*Redis, error) {
	server, err := StartRedis(append(args, "--repl-diskless-sync-delay", "0")...)
	if err == nil {
		s.servers = append(s.servers, server)
	}
	return server, err
}

func (s *SentinelSet) startSentinel() error {
	sentinel, err := StartRedis("--sentinel")
	if err != nil {
		return err
	}
	s.sentinels = append(s.sentinels, sentinel)
	for _, command := range [][]any{
		{"SENTINEL", "MONITOR", SentinelMaster, loopback, s.master.port, sentinelQuorum},
		{"SENTINEL", "SET", SentinelMaster, "down-after-milliseconds", 1500, "failover-timeout", 2000},
	} {
		if _, err := sentinel.do(context.Background(), command...); err != nil {
			return err
		}
	}
	return nil
}

// Addrs returns each sentinel's host and port.
func (s *SentinelSet) Addrs() []string { return s.sentinels.addrs() }

// Master returns the server that was the master at the start.
func (s *SentinelSet) Master() *Redis { return s.master }

// Replica returns the server that was the replica at the start.
func (s *SentinelSet) Replica() *Redis { return s.replica }

// AwaitFailover returns once every sentinel names the replica as the master.
// They do so some seconds after the master has been stopped.
func (s *SentinelSet) AwaitFailover() error {
	promoted := fmt.Sprint([]any{loopback, s.replica.port})
	for _, sentinel := range s.sentinels {
		if err := sentinel.awaitReply(promoted, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", SentinelMaster); err != nil {
			return err
		}
	}
	return nil
}

// Close stops all servers and removes their files. It may be called again.
func (s *SentinelSet) Close() error { return errors.Join(s.sentinels.close(), s.servers.close()) }
