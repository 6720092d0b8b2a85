package harness

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/querycache/querycache"
)

// An ErrorLog collects the errors that a cache reports. The zero value is ready, and it is safe for
// concurrent use.
type ErrorLog struct {
	mu  sync.Mutex
	err error
}

// OnEvent is the function to give to Config.OnEvent.
func (l *ErrorLog) OnEvent(_ context.Context, event querycache.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if event.Kind == querycache.EventError {
		l.err = errors.Join(l.err, event.Err)
	}
}

// Err returns the errors so far, joined, or nil.
func (l *ErrorLog) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}

// An EventLog collects events. The zero value is ready, and it is safe for concurrent use.
type EventLog struct {
	mu     sync.Mutex
	events []querycache.Event
}

// Add records an event.
func (l *EventLog) Add(e querycache.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = append(l.events, e)
}

// Of returns the events of one kind so far.
func (l *EventLog) Of(kind querycache.EventKind) []querycache.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.events), func(e querycache.Event) bool { return e.Kind != kind })
}

// Take returns the events so far and forgets them.
func (l *EventLog) Take() (events []querycache.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	events, l.events = l.events, nil
	return events
}
