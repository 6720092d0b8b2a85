package redis

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/querycache/querycache/integration/harness"
)

// A ledger records a soak, and finds the reads that broke the guarantee.
// The zero value is ready, and it is safe for concurrent use.
type ledger struct {
	mu      sync.Mutex
	writes  [len(soakCounters)][]counterWrite
	highest [len(soakCounters)]int
	behind  []counterRead // all other reads are beyond suspicion
	outages []outage
}

type counterWrite struct {
	member, value int
	returned      time.Time
}

type counterRead struct {
	member, counter, value int
	started                time.Time
}

// An outage is a time in which a member could not announce its writes.
type outage struct {
	member   int
	from, to time.Time
}

func (l *ledger) noteWrite(counter int, w counterWrite) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writes[counter] = append(l.writes[counter], w)
	l.highest[counter] = max(l.highest[counter], w.value)
}

func (l *ledger) noteRead(r counterRead) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.value < l.highest[r.counter] {
		l.behind = append(l.behind, r)
	}
}

func (l *ledger) noteOutage(o outage) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.outages = append(l.outages, o)
}

// dueLocked returns the moment after which the reader must see the write.
func (l *ledger) dueLocked(w counterWrite, reader int, isStrict bool) time.Time {
	if isStrict || reader == w.member {
		return w.returned
	}
	inTouch := w.returned
	for _, o := range l.outages {
		if o.member == w.member && o.from.Before(w.returned) && o.to.After(inTouch) {
			inTouch = o.to
		}
	}
	return inTouch.Add(harness.DefaultMaxStaleness)
}

// audit counts the reads that missed a write which had returned, and describes those that had no right to.
func (l *ledger) audit(isStrict bool) (stale int, violations []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, r := range l.behind {
		missed := false
		for _, w := range l.writes[r.counter] {
			if w.value <= r.value || !r.started.After(w.returned) {
				continue
			}
			missed = true
			if r.started.After(l.dueLocked(w, r.member, isStrict)) {
				violations = append(violations, fmt.Sprintf("member %d read %d from counter %d, %v after member %d had written %d",
					r.member, r.value, r.counter, r.started.Sub(w.returned), w.member, w.value))
				break
			}
		}
		if missed {
			stale++
		}
	}
	return stale, violations
}

// The soak is worth only as much as its power to fail.
func TestSoakLedgerFindsStaleReads(t *testing.T) {
	start := time.Now()
	at := func(bounds float64) time.Time {
		return start.Add(time.Duration(bounds * float64(harness.DefaultMaxStaleness)))
	}
	const writer, other = 0, 1
	for name, test := range map[string]struct {
		reader           int
		started          float64
		isStrict, cutOff bool
		want             int
	}{
		"before the write returned":  {reader: writer, started: -0.1, isStrict: true},
		"on the writer":              {reader: writer, started: 0.1, cutOff: true, want: 1},
		"strict":                     {reader: other, started: 0.1, isStrict: true, cutOff: true, want: 1},
		"within the bound":           {reader: other, started: 0.9},
		"past the bound":             {reader: other, started: 1.1, want: 1},
		"while the writer is away":   {reader: other, started: 5.9, cutOff: true},
		"after the writer came back": {reader: other, started: 6.1, cutOff: true, want: 1},
	} {
		var l ledger
		l.noteWrite(0, counterWrite{member: writer, value: 1, returned: at(0)})
		l.noteRead(counterRead{member: test.reader, started: at(test.started)})
		if test.cutOff {
			l.noteOutage(outage{writer, at(-1), at(5)})
		}
		if _, found := l.audit(test.isStrict); len(found) != test.want {
			t.Errorf("%s: found %q, want %d violations", name, found, test.want)
		}
	}
}
