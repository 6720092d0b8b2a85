package request

import (
	"context"
	"crypto/sha256"
	"database/sql/driver"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/querycache/querycache/internal/adapter"
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/backend"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/key"
	"github.com/querycache/querycache/internal/option"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/tiers"
	"github.com/querycache/querycache/internal/version"
)

// A Read is a read-only query on its way to the tiers. Like its Request, it is used again for every call.
// It implements [tiers.Source].
type Read struct {
	// Query is what the tiers are asked for. The caller sets its Options, and Key does the rest.
	Query tiers.Query
	// OwnOptions is room for the Options of a query that has other ones than all the rest.
	OwnOptions option.Values

	request *Request
	call    adapter.Query
	scope   string
	// private reports that the entry is this connection's alone.
	private bool
}

var _ tiers.Source = (*Read)(nil)

// NewRead returns the Read of a connection.
func NewRead(r *Request) *Read { return &Read{request: r} }

// Start begins a query, which the Request has been started on. Finish must follow.
func (rd *Read) Start(call adapter.Query) {
	rd.call = call
	rd.Query.BackgroundTried = false
}

// Finish lets go of the query.
func (rd *Read) Finish() { rd.call = nil }

// Uncacheable says why the statement can never be cached, or returns "".
func (rd *Read) Uncacheable() (reason string) {
	r := rd.request
	switch {
	case r.Plan.Uncacheable != "":
		return r.Plan.Uncacheable
	case !r.Statement.Shape.Query:
		return "it is not a single query"
	case r.Statement.NamesClock:
		return analysis.ReasonClock + ": a literal may name it, as 'now' and 'today' do"
	}
	return ""
}

// Wishes are what the user has said of a query, beside its options.
type Wishes struct {
	// Lists are the options of the policy, the directive and the context, for the dependencies that they add.
	Lists [3]*option.List
	// These three are from the context.
	Scope                 string
	ForceReload, Observed bool
}

// Key completes Query, or says why the query cannot be cached in this session at this moment.
// It may have to ask the server about the session, and its error may be ErrReplan.
func (rd *Read) Key(ctx context.Context, wishes *Wishes) (reason string, err error) {
	r, q := rd.request, &rd.Query
	if ctx.Err() != nil {
		return "its context is done", nil
	}
	rd.scope = wishes.Scope
	q.ForceReload = wishes.ForceReload
	r.Describe(&q.Subject, wishes.Observed)
	q.TableSlots = r.Plan.Dependencies
	q.Extra = nil
	for _, list := range wishes.Lists {
		if !list.AddsDependencies() {
			continue
		}
		reason := rd.addDependencies(list)
		if reason != "" {
			return reason, nil
		}
	}
	q.Alone = r.conn.Session.Transaction.MayBeOpen()
	if q.Alone {
		reason := rd.checkTransaction()
		if reason != "" {
			return reason, nil
		}
	}
	return rd.keyInSession(ctx)
}

// addDependencies adds the tags and tables of some options to Query.Extra.
func (rd *Read) addDependencies(list *option.List) (reason string) {
	rd.addExtra(list.Tags)
	for _, table := range list.Tables {
		name := analysis.Name{Schema: table.Schema, Name: table.Name}
		under := rd.request.inquiry.snapshot.Under(name)
		if under == nil {
			return fmt.Sprintf("it depends on %s, which is not in the catalog", name)
		}
		rd.addExtra(under.Dependencies)
	}
	return ""
}

// addExtra never writes into a slice, since an entry may keep it, and the first one is not its own.
func (rd *Read) addExtra(slots []version.Slot) {
	q := &rd.Query
	if len(q.Extra) == 0 {
		q.Extra = slots
	} else if len(slots) > 0 {
		q.Extra = slices.Concat(q.Extra, slots)
	}
}

// checkTransaction says why a query that may be in a transaction cannot be cached, or returns "".
func (rd *Read) checkTransaction() (reason string) {
	r := rd.request
	if !rd.Query.Options.InTransactions {
		return "it runs in a transaction"
	}
	if !r.env.CachesInTransactions.Load() { // Most calls only read it, which is cheaper between cores.
		r.env.CachesInTransactions.Store(true)
	}
	writes := &r.conn.Writes
	if !r.conn.Session.Transaction.SeesCommittedRows() || !writes.Complete() {
		return "its transaction is not known to be READ COMMITTED and sound"
	}
	if writes.Overlap(rd.Query.TableSlots) || writes.Overlap(rd.Query.Extra) {
		return "its transaction has written its tables"
	}
	// A transaction cannot go on after a failed statement, or hand one to another connection.
	o := rd.changeOptions()
	o.FailSafe, o.SoftTimeout, o.HardTimeout = 0, 0, 0
	o.SharedFlight = false
	return ""
}

// changeOptions returns the query's options in a place where they may be changed.
func (rd *Read) changeOptions() *option.Values {
	rd.OwnOptions = *rd.Query.Options
	rd.Query.Options = &rd.OwnOptions
	return &rd.OwnOptions
}

// keyInSession is the part of Key that depends on the session's settings.
func (rd *Read) keyInSession(ctx context.Context) (reason string, err error) {
	r := rd.request
	if !rd.settingsKnown() || r.conn.Session.Tracker.LocksInDoubt() {
		if err := r.inquiry.forKey(ctx, r.Plan); err != nil {
			return "", err
		}
		if !rd.settingsKnown() {
			return "the session's settings are not known", nil
		}
	}
	reason = rd.checkSession()
	if reason != "" {
		return reason, nil
	}

	q := &rd.Query
	rd.private = r.Outdated || r.conn.Session.Prepared.OtherSettings(&r.Bound)
	q.MemoryOnly = rd.private || r.inquiry.snapshot.Anonymous()
	if rd.private {
		// The server may plan the text again at any time, and then give what other connections get.
		o := rd.changeOptions()
		o.TTL = min(o.TTL, r.env.SchemaInterval)
		o.TTLFunc = nil
	}
	if err := rd.buildKey(); err != nil {
		return err.Error(), nil
	}
	return rd.hashKey(ctx), nil
}

func (rd *Read) settingsKnown() bool {
	tracker := &rd.request.conn.Session.Tracker
	return tracker.Known() && tracker.HasSettings(rd.request.Plan.Settings)
}

// checkSession says why a session whose settings are known cannot use entries, or returns "".
func (rd *Read) checkSession() (reason string) {
	tracker := &rd.request.conn.Session.Tracker
	reason = tracker.HiddenState()
	switch {
	case reason != "":
		return reason
	case tracker.State().TempChild:
		return "a temporary table inherits from a permanent one"
	case !rd.request.inquiry.snapshot.Watches(tracker.State().Role):
		return catalog.ReasonHiddenRoles
	}
	return ""
}

// buildKey makes the key from the session, the text, the scope, the settings that the query reads,
// and its arguments. The error says why the arguments cannot be part of one.
func (rd *Read) buildKey() error {
	r, q := rd.request, &rd.Query
	s := r.conn.Session
	owner := ""
	if rd.private {
		owner = s.Prepared.Owner()
	}
	b := append(q.Key[:0], s.Tracker.KeyPrefix()[:]...)
	b = append(b, r.Statement.Digest[:]...)
	b = key.Text(b, rd.scope)
	b = key.Text(b, owner)
	if q.Options.TTLFunc == nil {
		b = append(b, 0)
	} else {
		// It may lengthen a lifetime, so a caller's shorter TTL cannot be checked against the entry's age.
		b = append(b, 1)
		b = binary.AppendVarint(b, int64(q.Options.TTL))
	}
	b = s.Tracker.AppendSettings(b, r.Plan.Settings)
	var err error
	q.Key, err = key.Arguments(b, r.args())
	return err
}

func (rd *Read) hashKey(ctx context.Context) (reason string) {
	env, q := rd.request.env, &rd.Query
	if env.Hash == nil {
		q.Hash = defaultHash(q.Key)
		return ""
	}
	hashed := false
	env.Events.Guard(ctx, "Config.Hash", func() {
		q.Hash = env.Hash(q.Key)
		hashed = true
	})
	if !hashed {
		return "Config.Hash panicked"
	}
	return ""
}

// defaultHash hashes a key. That begins with two SHA-256 sums, whose first bytes need no more mixing.
func defaultHash(key []byte) uint64 {
	session := binary.LittleEndian.Uint64(key)
	text := binary.LittleEndian.Uint64(key[sha256.Size:])
	return session ^ text ^ xxhash.Sum64(key[2*sha256.Size:])
}

// Dependencies implements [tiers.Source]. A hit needs none of this, since its entry has them.
func (rd *Read) Dependencies() tiers.Dependencies {
	r := rd.request
	narrow := &r.Plan.Narrow
	if r.PerTable() || narrow.Query == nil {
		return tiers.Dependencies{Slots: r.Plan.Dependencies}
	}
	run := narrow.Query.Run(r.Values())
	return tiers.Dependencies{Slots: narrow.Dependencies, Reads: run.Reads, Narrower: run}
}

// Ready implements [tiers.Source].
func (rd *Read) Ready(ctx context.Context) (tiers.Server, error) {
	r := rd.request
	if err := rd.readyWithSameKey(ctx); err != nil {
		var server tiers.Server
		if backend.Unavailable(r.inquiry.failure) {
			server.Outage = backend.AsOutage(r.inquiry.failure)
		}
		return server, err
	}
	return tiers.Server{Standby: r.conn.Session.Tracker.State().Standby}, nil
}

// readyWithSameKey is Request.Ready, but a new session will do if the query has the same key in it.
// That is usual, and the flight then goes on for those who have joined it.
func (rd *Read) readyWithSameKey(ctx context.Context) error {
	r := rd.request
	planKey, keyPrefix := r.Plan.Key, *r.conn.Session.Tracker.KeyPrefix()
	newSession, err := r.conn.Ready(ctx)
	if !newSession {
		return err
	}
	if err := r.Resolve(ctx); err != nil {
		return err
	}
	s := r.conn.Session
	sameKey := r.Plan.Key == planKey && s.Tracker.Known() && *s.Tracker.KeyPrefix() == keyPrefix && len(r.Plan.Settings) == 0
	if !sameKey || s.Tracker.HiddenState() != "" {
		return ErrReplan
	}
	if rd.private || r.Outdated || s.Prepared.OtherSettings(&r.Bound) {
		return ErrReplan // A private key belongs to one session.
	}
	return nil
}

// Send implements [tiers.Source].
func (rd *Read) Send(ctx context.Context) error { return rd.request.Send(ctx) }

// ReadAhead implements [tiers.Source].
func (rd *Read) ReadAhead(pace result.Pace) result.Stream { return rd.request.ReadAhead(rd.call, pace) }

// Decode implements [tiers.Source].
func (rd *Read) Decode(b []byte, limit int) (result.Rows, error) { return rd.call.Decode(b, limit) }

// Detach implements [tiers.Source]. It returns nil for a query whose arguments cannot be copied, or
// whose session may hold more than the cache can see.
func (rd *Read) Detach(ctx context.Context) tiers.Detached {
	r := rd.request
	if rd.scope != "" || rd.private {
		return nil
	}
	given, args := r.call.Text()
	args, ok := key.Clone(args)
	if !ok {
		return nil
	}
	sql := r.Statement.SQL
	if sql != given {
		sql = strings.Clone(given) // pgx is to rewrite it, or to look it up by name.
	}
	return &detached{
		env:     r.env,
		pool:    r.conn.Pool,
		values:  r.env.ForBackground(context.WithoutCancel(ctx)),
		call:    rd.call.New(sql, args),
		recipe:  r.conn.Session.Tracker.Recipe(r.Plan.Settings),
		options: *rd.Query.Options,
		key:     string(rd.Query.Key),
	}
}

// Classify says what an error from a Read means to the tiers.
func Classify(err error) tiers.Failure {
	switch {
	case errors.Is(err, ErrReplan):
		return tiers.Replan
	case errors.Is(err, errOtherSession):
		return tiers.NotRepeatable
	case errors.Is(err, driver.ErrBadConn):
		return tiers.BadConnection
	case backend.Unavailable(err):
		return tiers.Outage
	}
	return tiers.Refused
}
