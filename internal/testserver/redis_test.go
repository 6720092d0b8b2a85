package testserver

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"
)

// A client speaks just enough of Redis's inline protocol for one-line replies.
type client struct {
	net.Conn
	replies *bufio.Reader
}

func dial(t *testing.T, addr string) client {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return client{conn, bufio.NewReader(conn)}
}

func (c client) ask(command string) (string, error) {
	if _, err := fmt.Fprintf(c, "%s\r\n", command); err != nil {
		return "", err
	}
	reply, err := c.replies.ReadString('\n')
	return strings.TrimSpace(reply), err
}

func (c client) expect(t *testing.T, command, want string) {
	t.Helper()
	if got, err := c.ask(command); got != want || err != nil {
		t.Fatalf("%s = %q, %v; want %q", command, got, err, want)
	}
}

func startRedis(t *testing.T, args ...string) *Redis {
	t.Helper()
	r, err := StartRedis(args...)
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

func TestRedisRestartsFromItsLastSnapshot(t *testing.T) {
	r := startRedis(t)
	c := dial(t, r.Addr())
	c.expect(t, "INCR n", ":1")
	c.expect(t, "SAVE", "+OK")
	c.expect(t, "INCR n", ":2")

	must(t, r.Stop())
	must(t, r.Start())
	dial(t, r.Addr()).expect(t, "INCR n", ":2")

	must(t, r.Close())
	if _, err := os.Stat(r.dir); !os.IsNotExist(err) {
		t.Errorf("after Close, the directory: %v", err)
	}
}

func TestRedisRunsAsSentinel(t *testing.T) {
	dial(t, startRedis(t, "--sentinel").Addr()).expect(t, "SENTINEL masters", "*0")
}

func TestFailedStartQuotesTheLog(t *testing.T) {
	if _, err := StartRedis("--no-such-option", "1"); err == nil || !strings.Contains(err.Error(), "no-such-option") {
		t.Errorf("got %v, want the server's complaint", err)
	}
}
