// Package otelquerycache turns a cache's events into OpenTelemetry metrics and span attributes.
//
// It owns two counters and starts no span. It sees a cache only through its events, and is a package
// of its own so that a program without OpenTelemetry does not link it.
package otelquerycache

import (
	"context"
	"fmt"
	"slices"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/querycache/querycache"
)

// The attributes, as Hook describes them.
const (
	eventKey  = attribute.Key("querycache.event")
	resultKey = attribute.Key("querycache.result")
	tierKey   = attribute.Key("querycache.tier")
	reasonKey = attribute.Key("querycache.reason")
	tableKey  = attribute.Key("querycache.table")
	tablesKey = attribute.Key("querycache.tables")
)

// Hook returns a function for [querycache.Config.OnEvent]. A nil provider means the global one.
//
// It counts querycache.events by querycache.event and, for hits, querycache.tier. It counts
// querycache.table.events by querycache.table too. On the span in a query's context it sets
// querycache.result (hit, miss, bypassed or stale), querycache.tables, and querycache.tier or
// querycache.reason where they apply.
func Hook(provider metric.MeterProvider) (func(context.Context, querycache.Event), error) {
	if provider == nil {
		provider = otel.GetMeterProvider()
	}
	meter := provider.Meter("github.com/querycache/querycache/otelquerycache")
	events, err := meter.Int64Counter("querycache.events",
		metric.WithUnit("{event}"), metric.WithDescription("What the query cache did."))
	if err != nil {
		return nil, fmt.Errorf("querycache: making a counter: %w", err)
	}
	byTable, err := meter.Int64Counter("querycache.table.events",
		metric.WithUnit("{event}"), metric.WithDescription("What the query cache did, for each table."))
	if err != nil {
		return nil, fmt.Errorf("querycache: making a counter: %w", err)
	}
	return func(ctx context.Context, e querycache.Event) {
		attrs := []attribute.KeyValue{eventKey.String(string(e.Kind))}
		if e.Kind == querycache.EventHit {
			attrs = append(attrs, tierKey.String(e.Tier.String()))
		}
		events.Add(ctx, 1, metric.WithAttributes(attrs...))
		for _, table := range e.Tables {
			withTable := append(slices.Clip(attrs), tableKey.String(table))
			byTable.Add(ctx, 1, metric.WithAttributes(withTable...))
		}
		annotate(trace.SpanFromContext(ctx), e)
	}, nil
}

// annotate says on a span how its query was answered. It leaves out the other events, such as the
// store that follows a miss, since they would overwrite that answer.
func annotate(span trace.Span, e querycache.Event) {
	if !span.IsRecording() {
		return
	}
	switch e.Kind {
	case querycache.EventHit:
		span.SetAttributes(tierKey.String(e.Tier.String()))
	case querycache.EventBypassed:
		span.SetAttributes(reasonKey.String(e.Reason))
	case querycache.EventMiss, querycache.EventStale:
		// These have only the attributes below.
	default:
		return
	}
	span.SetAttributes(resultKey.String(string(e.Kind)), tablesKey.StringSlice(e.Tables))
}
