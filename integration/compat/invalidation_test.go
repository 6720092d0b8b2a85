package compat

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/querycache/querycache/integration/compat/testdata/instance"
)

// A mode says how a reader learns of a change, and how soon it must.
type mode struct {
	name   string
	strict bool
	// deaf makes the reader lose every notice, so that it learns of changes only when it renews its
	// lease, from the ring of recent messages. A strict write that did not wait for it could otherwise
	// pass by luck.
	deaf bool
	// gap puts a message that is too long for the ring just before the change. A deaf reader must then
	// catch up from the versions, with its entries still in memory.
	gap bool
	// restart has the reader down during the change, as in a rolling deployment. It comes back to
	// its own entries in Redis, and must judge them by what the writer has left in the meta hash.
	restart bool
	changes []change
}

var modes = []mode{
	{name: "default", changes: slices.Concat(basicChanges, moreChanges)},
	{name: "strict", strict: true, changes: slices.Concat(basicChanges, moreChanges)},
	{name: "default with notices lost", deaf: true, changes: basicChanges},
	{name: "strict with notices lost", strict: true, deaf: true, changes: basicChanges},
	{name: "default with a gap in the ring", deaf: true, gap: true, changes: []change{movePart}},
	{name: "reader restarted", restart: true, changes: basicChanges},
}

func TestEachInvalidatesTheOther(t *testing.T) {
	t.Parallel()
	for _, mode := range modes {
		t.Run(mode.name, func(t *testing.T) {
			t.Parallel()
			inBothDirections(t, func(t *testing.T, writer, reader build) {
				p := newPair(t, mode, writer, reader)
				for _, change := range mode.changes {
					passed := t.Run(change.name, func(t *testing.T) {
						eventuallyHits(t, func() []string { return p.play(t, change) })
					})
					if !passed {
						// The stale entries of one failure would fail the following changes too.
						p = newPair(t, mode, writer, reader)
					}
				}
			})
		})
	}
}

// A pair is a writer and a reader of different builds, on one site.
type pair struct {
	mode           mode
	site           *site
	writer, reader *node
}

func newPair(t *testing.T, mode mode, writer, reader build) *pair {
	t.Helper()
	site := newSite(t, shopSchema)
	site.config.Strict = mode.strict
	readerConfig := site.config
	if mode.deaf {
		readerConfig.RedisUser = deafUser
	}
	return &pair{mode: mode, site: site, writer: writer.start(t, site.config), reader: reader.start(t, readerConfig)}
}

// play makes a change while both sides have hits, and checks that both then give the new answers.
// It returns the unrelated queries whose entries were lost.
func (p *pair) play(t *testing.T, c change) (missed []string) {
	if c.setup != "" {
		// A message from the writer could arrive late, and do the work that the action should do.
		p.reader.do(t, write(c.setup))
	}
	// The unrelated entries come first. Their survival then shows that it was the action that
	// invalidated the others, and not something that invalidated everything.
	unchanged := p.warm(t, unrelated)
	before := p.warm(t, c.stale)

	if p.mode.restart {
		p.reader.close(t)
	}
	p.act(t, c)
	acted := time.Now()
	if p.mode.restart {
		p.reader.open(t)
	}

	deadline := acted.Add(maxStaleness)
	if p.mode.strict || p.mode.restart {
		deadline = acted
	}
	for i, query := range c.stale {
		after := p.site.truth(t, query)
		if after == before[i] {
			t.Fatalf("the change does not alter the answer to %s, so it shows nothing", describe(query))
		}
		p.reader.expectWithin(t, deadline, query, after)
		p.writer.expectWithin(t, deadline, query, after)
	}

	if c.everything {
		return nil
	}
	for i, query := range unrelated {
		for _, side := range []*node{p.reader, p.writer} {
			// A hit in Redis would hide the loss of the entry in memory.
			want := instance.FromMemory
			if side == p.reader && p.mode.restart {
				want = instance.FromRedis
			}
			source := side.expect(t, query, unchanged[i])
			if source != want {
				missed = append(missed, fmt.Sprintf("%s answered %s from %s, want %s", side.build.name, describe(query), source, want))
			}
		}
	}
	return missed
}

// warm makes each query a hit on both sides, and returns the answers.
func (p *pair) warm(t *testing.T, queries []instance.Request) []string {
	t.Helper()
	var answers []string
	for _, query := range queries {
		answer := p.site.truth(t, query)
		p.writer.warm(t, query, answer)
		p.reader.warm(t, query, answer)
		answers = append(answers, answer)
	}
	return answers
}

func (p *pair) act(t *testing.T, c change) {
	t.Helper()
	if c.bypass != "" {
		p.site.execBare(t, c.bypass)
	}
	if p.mode.gap {
		p.writer.do(t, longMessage())
	}
	actor := p.writer
	if c.withoutDatabase {
		config := p.site.config
		config.DSN = ""
		actor = p.writer.build.start(t, config)
	}
	actor.do(t, c.action)
}

// longMessage invalidates so many unused tags that their slots take more than the ring's 2,048 bytes.
func longMessage() instance.Request {
	request := instance.Request{Op: instance.InvalidateTags}
	for i := range 600 {
		request.Names = append(request.Names, fmt.Sprint("unused ", i))
	}
	return request
}

// DDL must do more than invalidate entries. A reader that kept its old catalog would go on
// watching the table that a view used to read.
func TestDDLMakesTheOtherReadTheCatalog(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(t *testing.T, writer, reader build) {
		p := newPair(t, mode{strict: true}, writer, reader)
		throughView := []instance.Request{itemsThroughView}
		p.warm(t, throughView)
		p.writer.do(t, write("CREATE OR REPLACE VIEW stock AS SELECT sum(rate) AS total FROM rates"))
		eventuallyHits(t, func() []string {
			return p.play(t, change{action: write("UPDATE rates SET rate = rate + 1"), stale: throughView})
		})
	})
}
