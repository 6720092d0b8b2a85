package querycache

import (
	"context"
	"slices"
)

type marking uint8

const (
	unmarked marking = iota
	markedCacheable
	markedNotCacheable
)

// marks are all that a context or a directive says to the cache. They never change.
type marks struct {
	marking   marking
	options   optionList
	scope     string
	observers []func(Event)

	refresh, skipInvalidation bool
}

type marksKey struct{}

var noMarks marks

func marksOf(ctx context.Context) *marks {
	if m, ok := ctx.Value(marksKey{}).(*marks); ok {
		return m
	}
	return &noMarks
}

func mark(ctx context.Context, change func(*marks)) context.Context {
	m := *marksOf(ctx)
	change(&m)
	return context.WithValue(ctx, marksKey{}, &m)
}

// Cacheable returns a context whose queries are cached, whatever the policy says, wherever that
// is safe. Its options go on top of the policy's and those of enclosing calls.
func Cacheable(ctx context.Context, opts ...Option) context.Context {
	return mark(ctx, func(m *marks) { m.marking, m.options = markedCacheable, m.options.with(opts) })
}

// NotCacheable returns a context whose queries go to the database. Its writes still invalidate.
func NotCacheable(ctx context.Context) context.Context {
	return mark(ctx, func(m *marks) { m.marking = markedNotCacheable })
}

// Scope returns a context whose queries share entries only with queries of the same scope.
// Use it for a tenant that the cache cannot see, such as one set by a driver wrapper at checkout.
// A write invalidates entries of every scope. Scope does not mark queries cacheable, and its
// queries are never loaded in the background, where the tenant would be missing.
func Scope(ctx context.Context, name string) context.Context {
	return mark(ctx, func(m *marks) { m.scope = name })
}

// Refresh returns a context whose cacheable queries go to the database and replace their entries,
// in this instance's memory and in the shared tier.
func Refresh(ctx context.Context) context.Context {
	return mark(ctx, func(m *marks) { m.refresh = true })
}

// SkipInvalidation returns a context whose writes invalidate nothing, for a change that may go
// unseen until entries expire, such as a view counter. A statement that would invalidate
// everything still does.
func SkipInvalidation(ctx context.Context) context.Context {
	return mark(ctx, func(m *marks) { m.skipInvalidation = true })
}

// Observe returns a context whose statements also tell observe of their events, before they return.
// That is how a caller learns how one query was answered. Background work does not report to it.
func Observe(ctx context.Context, observe func(Event)) context.Context {
	return mark(ctx, func(m *marks) {
		if observe != nil {
			m.observers = append(slices.Clip(m.observers), observe)
		}
	})
}
