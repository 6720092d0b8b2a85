package testserver

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
)

// redisReady matches the line that a server or a sentinel logs once it listens.
var redisReady = regexp.MustCompile(`(?i)ready to accept connections|sentinel id is`)

// Redis is a throwaway Redis server.
type Redis struct {
	program string
	dir     string
	port    int
	args    []string
	process *process // nil while stopped
}

// StartRedis starts a server that saves nothing unless told to. The arguments
// go to redis-server after the defaults, as in "--maxmemory", "1mb".
func StartRedis(args ...string) (*Redis, error) {
	program, err := findRedis()
	if err != nil {
		return nil, err
	}
	dir, err := account{}.tempDir("querycache-redis-")
	if err != nil {
		return nil, fmt.Errorf("testserver: %w", err)
	}
	r := &Redis{program: program, dir: dir, args: args}
	if err := r.create(); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Redis) create() error {
	// A sentinel insists on a configuration file that it can rewrite.
	if err := os.WriteFile(r.configPath(), []byte("save \"\"\n"), 0o600); err != nil {
		return fmt.Errorf("testserver: %w", err)
	}
	return onFreePort(func(port int) error {
		r.port = port
		return r.Start()
	})
}

func (r *Redis) configPath() string { return filepath.Join(r.dir, "redis.conf") }

// Addr returns the server's host and port.
func (r *Redis) Addr() string { return address(r.port) }

// Start starts a stopped server again on the same port. It loads the snapshot
// of the last SAVE, if there was one.
func (r *Redis) Start() error {
	if r.process != nil {
		return errRunning
	}
	args := append([]string{r.configPath(), "--bind", loopback, "--port", strconv.Itoa(r.port)}, r.args...)
	cmd := account{}.command(r.dir, r.program, args...)
	signalWhenOrphaned(cmd, syscall.SIGKILL)

	ready := func(p *process) bool { return redisReady.MatchString(p.log()) }
	proc, err := startProcess(cmd, filepath.Join(r.dir, "log"), ready)
	if err != nil {
		return fmt.Errorf("testserver: %w", err)
	}
	r.process = proc
	return nil
}

// Stop kills the server, as a crash would: it saves nothing on the way out.
// It does nothing to a stopped server.
func (r *Redis) Stop() error {
	if r.process != nil {
		r.process.kill()
		r.process = nil
	}
	return nil
}

// Close stops the server and removes its files. It may be called again.
func (r *Redis) Close() error { return errors.Join(r.Stop(), os.RemoveAll(r.dir)) }
