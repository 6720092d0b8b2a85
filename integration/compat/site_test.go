package compat

import (
	"context"
	"database/sql"
	"encoding/gob"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/querycache/querycache/integration/compat/testdata/instance"
)

const (
	// maxStaleness is long enough that a lease seldom lapses on a busy machine.
	maxStaleness = 4 * time.Second
	pollInterval = 5 * time.Millisecond
	// warmTimeout bounds the wait for a query's first hit.
	warmTimeout = 15 * time.Second
)

// A site is one database and one Redis prefix, which instances of different builds share.
type site struct {
	// config leads an instance to this site.
	config instance.Config
	// bare reaches the database without a cache.
	bare *sql.DB
}

var siteCount atomic.Int32

func newSite(t *testing.T, schema string) *site {
	t.Helper()
	name := fmt.Sprintf("site%d", siteCount.Add(1))
	_, err := postgresAdmin.ExecContext(t.Context(), "CREATE DATABASE "+name)
	must(t, err)
	bare, err := sql.Open("pgx", postgres.DSN(name))
	must(t, err)
	t.Cleanup(func() { bare.Close() })

	s := &site{bare: bare, config: instance.Config{
		DSN:          postgres.DSN(name),
		RedisAddr:    redisServer.Addr(),
		Prefix:       name + ":",
		MaxStaleness: maxStaleness,
	}}
	s.execBare(t, schema)
	return s
}

// execBare runs SQL that no cache sees.
func (s *site) execBare(t *testing.T, text string) {
	t.Helper()
	_, err := s.bare.ExecContext(t.Context(), text)
	must(t, err)
}

// truth returns the database's own answer to a query.
func (s *site) truth(t *testing.T, query instance.Request) string {
	t.Helper()
	answer, err := instance.Answer(t.Context(), s.bare, query.Statements[0])
	must(t, err)
	return answer
}

func statement(text string, args ...any) instance.Statement {
	return instance.Statement{SQL: text, Args: args}
}

func query(text string, args ...any) instance.Request {
	return instance.Request{Op: instance.Query, Statements: []instance.Statement{statement(text, args...)}}
}

func tagged(query instance.Request, tags ...string) instance.Request {
	query.Names = tags
	return query
}

func write(text string, args ...any) instance.Request {
	return instance.Request{Op: instance.Exec, Statements: []instance.Statement{statement(text, args...)}}
}

func transaction(statements ...instance.Statement) instance.Request {
	return instance.Request{Op: instance.Transact, Statements: statements}
}

// A node is a running instance of some build.
type node struct {
	build  build
	config instance.Config
	handle func(instance.Request) instance.Reply
	isOpen bool
}

// start opens an instance, which is closed when the test ends.
func (b build) start(t *testing.T, config instance.Config) *node {
	t.Helper()
	n := &node{build: b, config: config}
	if b == checkout {
		var local instance.Instance
		n.handle = func(request instance.Request) instance.Reply { return local.Handle(context.Background(), request) }
	} else {
		n.handle = startProcess(t, b.program)
	}
	n.open(t)
	t.Cleanup(func() { n.close(t) })
	return n
}

// startProcess runs testdata/program until the test ends, and returns a way to call it.
func startProcess(t *testing.T, program string) func(instance.Request) instance.Reply {
	t.Helper()
	cmd := exec.Command(program)
	cmd.Stderr = os.Stderr
	// By default the race detector sleeps for a second at exit.
	cmd.Env = append(cmd.Environ(), "GORACE=atexit_sleep_ms=0")
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() {
		stdin.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("%s: %v", program, err)
		}
	})

	requests := gob.NewEncoder(stdin)
	replies := gob.NewDecoder(stdout)
	return func(request instance.Request) instance.Reply {
		// Killing a process that hangs ends the wait for its reply.
		watchdog := time.AfterFunc(2*instance.Timeout, func() { _ = cmd.Process.Kill() })
		defer watchdog.Stop()
		if err := requests.Encode(request); err != nil {
			return instance.Reply{Err: "sending to the process: " + err.Error()}
		}
		var reply instance.Reply
		if err := replies.Decode(&reply); err != nil {
			return instance.Reply{Err: "receiving from the process: " + err.Error()}
		}
		return reply
	}
}

// do carries out a request. Any error or error event fails the test.
func (n *node) do(t *testing.T, request instance.Request) instance.Reply {
	t.Helper()
	reply := n.handle(request)
	for _, fault := range reply.Faults {
		t.Errorf("%s had an error event: %s", n.build.name, fault)
	}
	if reply.Err != "" {
		t.Fatalf("%s failed at %s: %s", n.build.name, describe(request), reply.Err)
	}
	return reply
}

// open gives the node a new cache, with nothing in memory.
func (n *node) open(t *testing.T) {
	t.Helper()
	n.do(t, instance.Request{Op: instance.Open, Config: n.config})
	n.isOpen = true
}

func (n *node) close(t *testing.T) {
	t.Helper()
	if n.isOpen {
		n.isOpen = false
		n.do(t, instance.Request{Op: instance.Close})
	}
}

// expect runs a query once, checks its answer, and returns where that came from.
func (n *node) expect(t *testing.T, query instance.Request, want string) instance.Source {
	t.Helper()
	reply := n.do(t, query)
	if reply.Answer != want {
		t.Fatalf("%s answered %s from %s with\n%.500s\nwant\n%.500s", n.build.name, describe(query), reply.Source, reply.Answer, want)
	}
	return reply.Source
}

// expectWithin polls until a query has the wanted answer. It fails only on a query that began after
// the deadline, so a slow machine cannot make it fail.
func (n *node) expectWithin(t *testing.T, deadline time.Time, query instance.Request, want string) {
	t.Helper()
	for time.Now().Before(deadline) {
		if n.do(t, query).Answer == want {
			return
		}
		time.Sleep(pollInterval)
	}
	n.expect(t, query, want)
}

// warm repeats a query until the cache answers it.
func (n *node) warm(t *testing.T, query instance.Request, want string) {
	t.Helper()
	deadline := time.Now().Add(warmTimeout)
	// An earlier invalidation may still be on its way to this instance.
	n.expectWithin(t, time.Now().Add(maxStaleness), query, want)
	for n.expect(t, query, want) == instance.FromDatabase {
		if time.Now().After(deadline) {
			t.Fatalf("%s never had a hit for %s", n.build.name, describe(query))
		}
		time.Sleep(pollInterval)
	}
}

func describe(request instance.Request) string {
	return fmt.Sprintf("%s %v %q", request.Op, request.Statements, request.Names)
}

// eventuallyHits repeats attempt until it reports that the hits it expects were hits. A lease that
// lapses on a busy machine rightly costs some. An incompatibility costs them in every attempt.
func eventuallyHits(t *testing.T, attempt func() (missed []string)) {
	t.Helper()
	const attempts = 4
	for i := range attempts {
		missed := attempt()
		if len(missed) == 0 {
			return
		}
		t.Logf("attempt %d missed:\n%s", i+1, strings.Join(missed, "\n"))
	}
	t.Errorf("queries that should hit missed in each of %d attempts", attempts)
}
