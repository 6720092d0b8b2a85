package backend

import (
	"context"
	"time"
)

// Briefly bounds a wait that a statement would not have without the cache. It ends limit after
// since, or after a quarter of the time from then to the statement's deadline.
func Briefly(ctx context.Context, since time.Time, limit time.Duration) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, deadline.Sub(since)/4)
	}
	return context.WithDeadline(ctx, since.Add(limit))
}

// HalfTheTime bounds a wait after which there is other work to do. It ends after limit, or after
// half of the time to the deadline.
func HalfTheTime(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/2)
	}
	return context.WithTimeout(ctx, limit)
}

// WithValues returns ctx with the values of another context in front of its own. A driver's hooks
// then see what they would have seen under that one, although they run later, under ctx's deadline.
func WithValues(ctx, values context.Context) context.Context {
	return valuesContext{Context: ctx, values: values}
}

type valuesContext struct {
	context.Context
	values context.Context
}

func (c valuesContext) Value(key any) any {
	// Package context finds a parent's cancellation through Value, so that of values must be hidden.
	value := context.WithoutCancel(c.values).Value(key)
	if value != nil {
		return value
	}
	return c.Context.Value(key)
}
