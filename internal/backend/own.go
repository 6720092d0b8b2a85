package backend

import (
	"context"
	"database/sql/driver"
	"fmt"
	"io"
	"reflect"
	"time"
)

// This file keeps a driver from holding up or killing the cache's own goroutines. A hook may panic
// there, and lib/pq ignores its context for as long as a socket is silent.

// grace is how long a call may take to notice that its context is done, before it is left behind.
const grace = 100 * time.Millisecond

// Close closes a connection of the cache's own, whose error nobody can act on.
func Close(conn io.Closer) {
	_ = recovering(conn.Close)
}

// Connect makes a connection for the cache's own use. It returns when ctx is done, whatever the driver does.
func Connect(ctx context.Context, connector driver.Connector) (driver.Conn, error) {
	var conn driver.Conn
	connect := func() (err error) {
		conn, err = connector.Connect(ctx)
		return err
	}
	closeIfMade := func(err error) {
		if err == nil {
			Close(conn)
		}
	}
	finished, err := runAside(ctx, connect, closeIfMade)
	if !finished || err != nil {
		return nil, err
	}
	return conn, nil
}

// Use runs lookups on a connection of the cache's own. It returns when ctx is done, whatever the
// driver does. After an error the connection is closed, and the lookups may still be running.
func Use(ctx context.Context, conn driver.Conn, lookups func() error) error {
	finished, err := runAside(ctx, lookups, func(error) { Close(conn) })
	if !finished {
		Interrupt(conn)
	} else if err != nil {
		Close(conn)
	}
	return err
}

// Interrupt ends a call that is stuck on lib/pq, whose Close may be called meanwhile.
func Interrupt(conn driver.Conn) {
	for _, layer := range layers(conn) {
		if isPq(reflect.TypeOf(layer)) {
			Close(layer)
		}
	}
}

// runAside runs call on a goroutine, and waits for it until shortly after ctx is done. If it has
// not finished by then, cleanUp is given its outcome when it does.
func runAside(ctx context.Context, call func() error, cleanUp func(error)) (finished bool, err error) {
	outcome, abandoned := make(chan error), make(chan struct{})
	go func() {
		err := recovering(call)
		select {
		case outcome <- err:
		case <-abandoned:
			cleanUp(err)
		}
	}()
	select {
	case err := <-outcome:
		return true, err
	case <-ctx.Done():
	}
	select {
	case err := <-outcome:
		return true, err
	case <-time.After(grace):
		close(abandoned)
		return false, ctx.Err()
	}
}

// recovering turns a panic in call into an error.
func recovering(call func() error) (err error) {
	defer func() {
		p := recover()
		if p != nil {
			err = fmt.Errorf("the driver or one of its hooks panicked: %v", p)
		}
	}()
	return call()
}
