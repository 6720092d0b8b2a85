package otelquerycache_test

import (
	"context"
	"errors"
	"maps"
	"strings"
	"testing"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/otelquerycache"
)

func newHook(t *testing.T, provider metric.MeterProvider) func(context.Context, querycache.Event) {
	t.Helper()
	hook, err := otelquerycache.Hook(provider)
	if err != nil {
		t.Fatal(err)
	}
	return hook
}

// spell gives attributes in order of their names, without the prefix.
func spell(attrs []attribute.KeyValue) string {
	set := attribute.NewSet(attrs...)
	var words []string
	for _, a := range set.ToSlice() {
		value := a.Value.AsString()
		if a.Value.Type() == attribute.STRINGSLICE {
			value = strings.Join(a.Value.AsStringSlice(), ",")
		}
		name, ok := strings.CutPrefix(string(a.Key), "querycache.")
		if !ok {
			name = "foreign:" + name
		}
		words = append(words, name+"="+value)
	}
	return strings.Join(words, " ")
}

func wantCounts(t *testing.T, reader sdkmetric.Reader, want map[string]int64) {
	t.Helper()
	var collected metricdata.ResourceMetrics
	if err := reader.Collect(t.Context(), &collected); err != nil {
		t.Fatal(err)
	}
	got := map[string]int64{}
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			sum, _ := m.Data.(metricdata.Sum[int64])
			for _, point := range sum.DataPoints {
				got[m.Name+" "+spell(point.Attributes.ToSlice())] = point.Value
			}
		}
	}
	if !maps.Equal(got, want) {
		t.Errorf("the counts are\n%v, want\n%v", got, want)
	}
}

func TestMetrics(t *testing.T) {
	reader := sdkmetric.NewManualReader()
	hook := newHook(t, sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)))
	for _, e := range []querycache.Event{
		{Kind: querycache.EventMiss, Tables: []string{"a"}, SQL: "SELECT"},
		{Kind: querycache.EventHit, Tables: []string{"a", "b"}, Tier: querycache.MemoryTier},
		{Kind: querycache.EventHit, Tables: []string{"a"}, Tier: querycache.MemoryTier},
		{Kind: querycache.EventHit, Tier: querycache.SharedTier},
		{Kind: querycache.EventBypassed, Reason: "one reason"},
		{Kind: querycache.EventBypassed, Reason: "another"},
		{Kind: querycache.EventError, Err: errors.New("an argument")},
	} {
		hook(t.Context(), e)
	}
	wantCounts(t, reader, map[string]int64{
		"querycache.events event=miss":                          1,
		"querycache.events event=hit tier=memory":               2,
		"querycache.events event=hit tier=shared":               1,
		"querycache.events event=bypassed":                      2,
		"querycache.events event=error":                         1,
		"querycache.table.events event=miss table=a":            1,
		"querycache.table.events event=hit table=a tier=memory": 2,
		"querycache.table.events event=hit table=b tier=memory": 1,
	})
}

func TestHookOnACacheWithTheGlobalProvider(t *testing.T) {
	reader := sdkmetric.NewManualReader()
	otel.SetMeterProvider(sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader)))
	cache, err := querycache.New(querycache.Config{OnEvent: newHook(t, nil)})
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(cache.InvalidateTables(t.Context(), "sales.orders"), cache.Close()); err != nil {
		t.Fatal(err)
	}
	wantCounts(t, reader, map[string]int64{
		"querycache.events event=invalidated":                          1,
		"querycache.table.events event=invalidated table=sales.orders": 1,
	})
}

func TestSpanAttributes(t *testing.T) {
	hook := newHook(t, noop.NewMeterProvider())
	tables := []string{"a", "b"}
	miss := querycache.Event{Kind: querycache.EventMiss, Tables: tables, SQL: "SELECT"}
	for want, events := range map[string][]querycache.Event{
		"result=hit tables=a,b tier=shared":     {{Kind: querycache.EventHit, Tables: tables, Tier: querycache.SharedTier}},
		"reason=why result=bypassed tables=a,b": {{Kind: querycache.EventBypassed, Tables: tables, Reason: "why"}},
		"result=miss tables=a,b":                {miss, {Kind: querycache.EventStored, Tables: tables}},
		"result=stale tables=a,b":               {miss, {Kind: querycache.EventStale, Tables: tables, Err: errors.New("an argument")}},
		"":                                      {{Kind: querycache.EventInvalidated, Tables: tables}, {Kind: querycache.EventRefreshed}},
	} {
		recorder := tracetest.NewSpanRecorder()
		ctx, span := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder)).Tracer("test").Start(t.Context(), "query")
		for _, e := range events {
			hook(ctx, e)
		}
		span.End()
		if got := spell(recorder.Ended()[0].Attributes()); got != want {
			t.Errorf("the attributes are %q, want %q", got, want)
		}
	}
}

type failingProvider struct{ noop.MeterProvider }

func (failingProvider) Meter(string, ...metric.MeterOption) metric.Meter { return failingMeter{} }

type failingMeter struct{ noop.Meter }

var errNoCounter = errors.New("no counter")

func (failingMeter) Int64Counter(string, ...metric.Int64CounterOption) (metric.Int64Counter, error) {
	return nil, errNoCounter
}

func TestProvidersErrorIsReturned(t *testing.T) {
	if _, err := otelquerycache.Hook(failingProvider{}); !errors.Is(err, errNoCounter) {
		t.Errorf("got error %v, want the provider's", err)
	}
}
