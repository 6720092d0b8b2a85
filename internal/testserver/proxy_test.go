package testserver

import (
	"errors"
	"os"
	"testing"
	"time"
)

func startProxy(t *testing.T) *Proxy {
	t.Helper()
	p, err := StartProxy(startRedis(t).Addr())
	must(t, err)
	t.Cleanup(func() { must(t, p.Close()) })
	return p
}

func TestProxyCounts(t *testing.T) {
	p := startProxy(t)
	dial(t, p.Addr()).expect(t, "PING", "+PONG")
	got := [3]int64{p.Dials(), p.BytesSent(), p.BytesReceived()}
	if want := [3]int64{1, int64(len("PING\r\n")), int64(len("+PONG\r\n"))}; got != want {
		t.Errorf("dials, bytes sent and received = %v, want %v", got, want)
	}
}

func TestProxyRefusesAndCuts(t *testing.T) {
	p := startProxy(t)
	open := dial(t, p.Addr())
	open.expect(t, "PING", "+PONG")

	p.Refuse()
	if _, err := dial(t, p.Addr()).ask("PING"); err == nil {
		t.Error("a new connection worked after Refuse")
	}
	open.expect(t, "PING", "+PONG")

	p.Cut()
	if _, err := open.ask("PING"); err == nil {
		t.Error("an open connection worked after Cut")
	}

	p.Resume()
	dial(t, p.Addr()).expect(t, "PING", "+PONG")
}

func TestProxyHoldsTrafficUntilResume(t *testing.T) {
	for name, fault := range map[string]func(*Proxy){
		"hang":  (*Proxy).Hang,
		"delay": func(p *Proxy) { p.Delay(time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			p := startProxy(t)
			c := dial(t, p.Addr())
			fault(p)
			must(t, c.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
			if reply, err := c.ask("PING"); !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatalf("got %q, %v; want no reply", reply, err)
			}

			p.Resume()
			must(t, c.SetReadDeadline(time.Now().Add(time.Minute)))
			if reply, err := c.replies.ReadString('\n'); reply != "+PONG\r\n" {
				t.Errorf("after Resume got %q, %v; want the held reply", reply, err)
			}
		})
	}
}
