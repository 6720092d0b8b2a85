package querycache

import (
	"context"
	"slices"

	"github.com/querycache/querycache/internal/option"
)

// A caller is all that a context says to the cache. It never changes.
type caller struct {
	marking   option.Marking
	options   option.List
	scope     string
	observers []func(Event)

	refresh, skipInvalidation bool
}

func (c *caller) observed() bool { return len(c.observers) > 0 }

type callerKey struct{}

// silentCaller is that of a context which says nothing.
var silentCaller caller

func callerOf(ctx context.Context) *caller {
	if c, ok := ctx.Value(callerKey{}).(*caller); ok {
		return c
	}
	return &silentCaller
}

// withCaller returns a context with a changed copy of ctx's caller.
func withCaller(ctx context.Context, change func(*caller)) context.Context {
	changed := *callerOf(ctx)
	change(&changed)
	return context.WithValue(ctx, callerKey{}, &changed)
}

// withoutObservers is for work that goes on after the caller has returned.
func withoutObservers(ctx context.Context) context.Context {
	return withCaller(ctx, func(c *caller) { c.observers = nil })
}

// Cacheable returns a context whose queries are cached, whatever the policy says, wherever that
// is safe. Its options go on top of the policy's and those of enclosing calls.
func Cacheable(ctx context.Context, opts ...Option) context.Context {
	return withCaller(ctx, func(c *caller) {
		c.marking = option.Cacheable
		c.options = addOptions(&c.options, opts)
	})
}

// NotCacheable returns a context whose queries go to the database. Its writes still invalidate.
func NotCacheable(ctx context.Context) context.Context {
	return withCaller(ctx, func(c *caller) { c.marking = option.NotCacheable })
}

// Scope returns a context whose queries share entries only with queries of the same scope.
// Use it for a tenant that the cache cannot see, such as one set by a driver wrapper at checkout.
// A write invalidates entries of every scope. Scope does not mark queries cacheable, and its
// queries are never loaded in the background, where the tenant would be missing.
func Scope(ctx context.Context, name string) context.Context {
	return withCaller(ctx, func(c *caller) { c.scope = name })
}

// Refresh returns a context whose cacheable queries go to the database and replace their entries,
// in this instance's memory and in the shared tier.
func Refresh(ctx context.Context) context.Context {
	return withCaller(ctx, func(c *caller) { c.refresh = true })
}

// SkipInvalidation returns a context whose writes invalidate nothing, for a change that may go
// unseen until entries expire, such as a view counter. A statement that would invalidate
// everything still does.
func SkipInvalidation(ctx context.Context) context.Context {
	return withCaller(ctx, func(c *caller) { c.skipInvalidation = true })
}

// Observe returns a context whose statements also tell observe of their events, before they return.
// That is how a caller learns how one query was answered. Background work does not report to it.
func Observe(ctx context.Context, observe func(Event)) context.Context {
	return withCaller(ctx, func(c *caller) {
		if observe != nil {
			c.observers = append(slices.Clip(c.observers), observe)
		}
	})
}
