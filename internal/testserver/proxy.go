package testserver

import (
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Proxy forwards TCP connections from a loopback port to a server, and can
// make the network between them fail. It is safe for concurrent use.
type Proxy struct {
	listener net.Listener
	workers  sync.WaitGroup

	dials, sent, received atomic.Int64

	mu      sync.Mutex // guards the fields below
	target  string
	links   map[*link]struct{}
	faults  faults
	resumed chan struct{} // closed and replaced by Resume
}

// faults says how the network is failing. The zero value is a network that works.
type faults struct {
	refuse bool
	hang   bool
	delay  time.Duration
}

// A link is a client's connection and its counterpart to the server.
type link struct {
	client, server net.Conn
	once           sync.Once
	closed         chan struct{}
	silenced       atomic.Bool
}

func (l *link) close() {
	l.once.Do(func() {
		close(l.closed)
		_ = l.client.Close()
		_ = l.server.Close()
	})
}

// StartProxy starts a proxy to target, a host and port.
func StartProxy(target string) (*Proxy, error) {
	listener, err := net.Listen("tcp", address(0))
	if err != nil {
		return nil, fmt.Errorf("testserver: %w", err)
	}
	p := &Proxy{listener: listener, target: target, links: map[*link]struct{}{}, resumed: make(chan struct{})}
	p.workers.Go(p.accept)
	return p, nil
}

// Addr returns the host and port that clients connect to.
func (p *Proxy) Addr() string { return p.listener.Addr().String() }

// Dials returns how many connections clients have made, refused ones included.
func (p *Proxy) Dials() int64 { return p.dials.Load() }

// BytesSent returns how many bytes have been forwarded to the server.
func (p *Proxy) BytesSent() int64 { return p.sent.Load() }

// BytesReceived returns how many bytes have been forwarded to clients.
func (p *Proxy) BytesReceived() int64 { return p.received.Load() }

// Refuse closes every new connection until Resume. Open ones go on working.
func (p *Proxy) Refuse() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults.refuse = true
}

// Cut closes the open connections and refuses new ones until Resume.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults.refuse = true
	for l := range p.links {
		l.close()
	}
}

// Hang holds back all traffic until Resume. Connections stay open, new ones
// are accepted, and nothing is lost.
func (p *Proxy) Hang() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults.hang = true
}

// Silence drops all traffic of the open connections for good, as a firewall that has forgotten
// them does. New connections work.
func (p *Proxy) Silence() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		l.silenced.Store(true)
	}
}

// Retarget sends new connections to another server. Open ones stay where they are.
func (p *Proxy) Retarget(target string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.target = target
}

// Delay holds each chunk of traffic for d, in each direction, until Resume.
func (p *Proxy) Delay(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults.delay = d
}

// Resume ends all faults.
func (p *Proxy) Resume() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.faults = faults{}
	close(p.resumed)
	p.resumed = make(chan struct{})
}

// Close ends all connections and waits for the proxy's goroutines.
func (p *Proxy) Close() error {
	err := p.listener.Close()
	p.Cut()
	p.workers.Wait()
	return err
}

func (p *Proxy) accept() {
	for {
		client, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.dials.Add(1)
		p.workers.Go(func() { p.serve(client) })
	}
}

// serve connects a client to the target, and forwards both ways until either side closes.
func (p *Proxy) serve(client net.Conn) {
	p.mu.Lock()
	target := p.target
	p.mu.Unlock()
	server, err := net.Dial("tcp", target)
	if err != nil {
		_ = client.Close()
		return
	}
	l := &link{client: client, server: server, closed: make(chan struct{})}
	if !p.register(l) {
		l.close()
		return
	}
	defer p.unregister(l)
	p.workers.Go(func() { p.forward(l, server, client, &p.sent) })
	p.forward(l, client, server, &p.received)
}

// register adds l to the open links. It reports false if the proxy is refusing connections.
func (p *Proxy) register(l *link) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.faults.refuse {
		return false
	}
	p.links[l] = struct{}{}
	return true
}

func (p *Proxy) unregister(l *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}

// forward copies one direction of a link, and closes the link when it ends.
func (p *Proxy) forward(l *link, dst, src net.Conn, count *atomic.Int64) {
	defer l.close()
	buffer := make([]byte, 32<<10)
	for {
		n, readErr := src.Read(buffer)
		if !p.awaitPassage(l) {
			return
		}
		if l.silenced.Load() && readErr == nil {
			continue
		}
		// The bytes are counted before they are sent, so that whoever has read them sees them counted.
		count.Add(int64(n))
		if _, err := dst.Write(buffer[:n]); err != nil || readErr != nil {
			return
		}
	}
}

// awaitPassage waits out a hang or a delay, and reports whether l is still open.
func (p *Proxy) awaitPassage(l *link) bool {
	p.mu.Lock()
	faults, resumed := p.faults, p.resumed
	p.mu.Unlock()

	var delayOver <-chan time.Time
	switch {
	case faults.hang:
		// Nothing but Resume ends a hang, so delayOver stays nil and is never ready.
	case faults.delay > 0:
		delayOver = time.After(faults.delay)
	default:
		return true
	}
	select {
	case <-delayOver:
	case <-resumed:
	case <-l.closed:
		return false
	}
	return true
}
