package walfollow

import (
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache"
)

// A publication keeps track of the tables that the server sends changes for, and warns of those that
// it does not. Only one goroutine at a time may call refresh, and any may call the rest.
type publication struct {
	name string
	// database is the number by which the cache knows the database.
	database uint64
	// timeout bounds a refresh.
	timeout time.Duration
	// tableStats says which tables the cache has stored results from.
	tableStats func() map[string]querycache.Stats
	report     func(error)

	latest atomic.Pointer[coverage]
	// warned has the warnings that have been reported. It belongs to refresh.
	warned map[string]bool
}

// sharedName is the name of the table lease and of the leader's lock. Every follower of the
// publication must arrive at the same, also in other releases.
func (p *publication) sharedName() string {
	return fmt.Sprintf("wal%x%x", p.database, xxhash.Sum64String(p.name))
}

// coverage returns the result of the last refresh that succeeded. The caller must not change it.
func (p *publication) coverage() *coverage { return p.latest.Load() }

// refresh reads the publication from the server, and warns of what is new and amiss.
func (p *publication) refresh(ctx context.Context, conn driver.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	c, err := readCoverage(ctx, conn, p.database, p.name)
	if err != nil {
		return err
	}
	for _, table := range c.withoutIdentity {
		p.warnOnce(table + " is published without a replica identity, so its UPDATEs and DELETEs fail: give it a primary key, or REPLICA IDENTITY FULL")
	}
	p.latest.Store(c)
	for _, table := range p.uncovered() {
		p.warnOnce(table + " is cached, but the publication does not carry all its changes: publish it whole, or leave it out with Policy.Except")
	}
	return nil
}

// uncovered implements [Follower.Uncovered].
func (p *publication) uncovered() []string {
	c := p.coverage()
	var names []string
	for name, stats := range p.tableStats() {
		if stats.Stores > 0 && c.uncovered[name] {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

func (p *publication) warnOnce(warning string) {
	if !p.warned[warning] {
		p.warned[warning] = true
		p.report(fmt.Errorf("querycache: walfollow: %s", warning))
	}
}
