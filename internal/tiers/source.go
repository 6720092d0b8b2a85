package tiers

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/querycache/querycache/internal/change"
	"github.com/querycache/querycache/internal/event"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/version"
)

// A Query is what a caller wants: a key, and how its entry may be kept and served.
// Get may change it, and keeps no reference to it.
type Query struct {
	Key []byte
	// Hash finds the entry, and Key confirms it.
	Hash uint64
	// Options may be shared with other queries, so nothing is written through this pointer.
	Options *option.Values
	// Subject is what its events are about.
	Subject event.Subject

	// TableSlots are the slots of the whole tables that it reads.
	TableSlots []version.Slot
	// Extra are the dependencies that the user has added, by tags and by naming tables.
	Extra []version.Slot

	// ForceReload has it go to the source whatever the tiers hold.
	ForceReload bool
	// Alone keeps it from sharing a flight, and from being loaded in the background.
	// That is for a query in a transaction, which may hold a lock that another's load waits for.
	Alone bool
	// MemoryOnly reports an entry that no other instance could use, or could tell to be current.
	MemoryOnly bool
	// BackgroundTried keeps Get from handing the load to the background. Get sets it once that has
	// failed, so that it is not tried again when the caller plans again. Clear it for each new call.
	BackgroundTried bool

	// dependencies are those of any result that it may have. They are set once memory has missed.
	dependencies Dependencies
	// disappointed reports that it has waited for a flight whose rows then turned out to be too old.
	disappointed bool
	// refreshing reports a reload in the background. Entries that were loaded up to the time
	// replaceUpTo do not count as fresh for it.
	refreshing  bool
	replaceUpTo time.Duration
}

// clone returns a copy that outlives the call, whose caller reuses the memory of the key and the options.
func (q *Query) clone() *Query {
	c := *q
	c.Key = bytes.Clone(q.Key)
	c.Options = new(*q.Options)
	return &c
}

// A Source is the database, as one caller's query sees it. It is used only during the call to Get.
type Source interface {
	// Dependencies returns those of any result that the query may have.
	Dependencies() Dependencies
	// Ready makes a connection to Send on, if there is none yet.
	Ready(ctx context.Context) (Server, error)
	// Send sends the query, and returns when the answer has begun.
	Send(ctx context.Context) error
	// ReadAhead follows a Send that succeeded, and reads the first rows.
	ReadAhead(pace result.Pace) result.Stream
	// Decode is the [result.Decoder] for its rows.
	Decode(b []byte, limit int) (result.Rows, error)
	// Detach returns the query in a form that can run after its caller has gone, or nil if it has none.
	Detach(ctx context.Context) Detached
}

// Dependencies are what a query's result is made from. They never change, and outlast the call to Get.
type Dependencies struct {
	Slots []version.Slot
	Reads []change.Read
	// Narrower is nil if the result cannot narrow the Reads.
	Narrower Narrower
}

// A Narrower gives the reads of particular results.
type Narrower interface {
	// Narrow returns what may take the place of Dependencies.Reads for one result.
	Narrow(result.Rows) []change.Read
	// AtBest returns the reads of a result that holds none of the rows that are written. No result need
	// have those, so they decide only whether it is worth loading or waiting for one. The caller owns them.
	AtBest() []change.Read
}

// readsOf returns the reads of a whole result.
func (d *Dependencies) readsOf(rows result.Rows) []change.Read {
	if d.Narrower == nil {
		return d.Reads
	}
	return d.Narrower.Narrow(rows)
}

func (d *Dependencies) atBest() []change.Read {
	if d.Narrower == nil {
		return slices.Clone(d.Reads)
	}
	return d.Narrower.AtBest()
}

// arePending reports that a commit in flight would keep any result from being stored. One that only
// might is no reason not to try, since a busy table nearly always has one.
func (d *Dependencies) arePending(versions *version.Table) bool {
	return versions.Pending(d.Slots) || versions.AffectedByPending(d.Reads) && versions.AffectedByPending(d.atBest())
}

// A Server is what Ready has found out.
type Server struct {
	// Standby reports that its rows may be older than the last commit.
	Standby bool
	// Outage may come with an error from Ready. It is a better reason to give for that, if
	// fail-safe has an answer: the connection was made, but to a pooler whose server is away.
	Outage error
}

// A Detached query can be run any number of times, on any goroutine.
type Detached interface {
	// Run calls work with a source of the query's own, or with the reason why there is none.
	// The context that work gets has the values of the caller's.
	Run(ctx context.Context, work func(context.Context, Source, error))
	// Closed reports that it can never run again.
	Closed() bool
}

// A Failure is what an error from a Source means to the tiers.
type Failure uint8

const (
	// Refused means that the database has answered with an error. Its old rows must not be served again.
	Refused Failure = iota
	// Outage means that the database could not be reached, had no room, or timed out.
	Outage
	// BadConnection is an Outage as far as one connection goes. The caller will try another.
	BadConnection
	// Replan means that the key may not be the query's after all. The caller will start again.
	Replan
	// NotRepeatable means that a detached query could not be run as its caller would have run it.
	NotRepeatable
)

func (f Failure) unavailable() bool { return f == Outage || f == BadConnection }

// An Answer is the outcome of Get. At most one of its fields is set. If neither is, the query was a
// miss, and its answer is the stream that the source's ReadAhead has returned.
type Answer struct {
	// Rows are from an entry, or from another caller's load.
	Rows result.Rows
	// Bypass says why the caller must ask the database itself, and store nothing.
	Bypass string
}
