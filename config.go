package querycache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/providers"
)

// Config configures a [Cache]. The zero value caches marked queries in memory.
type Config struct {
	// Policy says which unmarked queries are cached, and how. The default caches none.
	Policy Policy

	// Shared is an optional second tier, through which instances invalidate each other.
	Shared providers.Shared
	// Strict makes a write return only when no instance can serve what it replaced. A write
	// that could not be announced fails with [ErrWriteRefused]. It needs Shared.
	Strict bool
	// Tiers says where entries are kept. The default is both. With [MemoryTier], Shared carries
	// only invalidations.
	Tiers Tier
	// MaxStaleness bounds how long after a write another instance can serve what it replaced,
	// when messages are lost, that instance is cut off, or the writer dies. Give all instances
	// the same. The default is 1 second, and the least is 10 milliseconds.
	MaxStaleness time.Duration
	// SharedTimeout bounds the wait for Shared to read or store an entry, or to take a write's
	// invalidation when not Strict. The default is 100 milliseconds.
	SharedTimeout time.Duration
	// StandbyLag is the most that you know a standby to lag by. It turns on the storing of
	// results that were read there. By default they are not stored.
	StandbyLag time.Duration

	// MaxBytes bounds the memory for entries, parsed statements and the record of recent writes. The
	// default is 64 MiB.
	MaxBytes int64
	// MaxEntryBytes bounds one entry. A larger result streams and is not stored.
	// The default is 1 MiB, or an eighth of MaxBytes if that is less.
	MaxEntryBytes int64
	// Memory replaces the built-in memory tier, and bounds its own size.
	Memory providers.Memory

	// PerTable turns off invalidation by column and by row, so that a write invalidates every entry of
	// its tables, even if it changes no row.
	PerTable bool

	// SchemaInterval is how often the catalog is checked for changes that did not come through
	// the wrapper. The default is 5 seconds.
	SchemaInterval time.Duration
	// CatalogWait bounds how long statements wait for the catalog to be read, at start and after a
	// schema change. They wait no more than a quarter of the time to their deadline, and never in a
	// transaction. Then queries run uncached, and writes invalidate everything. The default is 500 milliseconds.
	CatalogWait time.Duration
	// TrustHooks declares that the hooks and wrappers of every wrapped connector leave all of its
	// connections in the same session, as those that fetch a password or register types do. Hits and
	// [FailSafe] then need no connection there. With a hook that sets a tenant, it gives wrong rows.
	TrustHooks bool
	// CommitGrace is how long the tables of a commit with an unknown outcome stay uncached, when
	// the cache cannot watch the server process that has it. The default is 30 seconds.
	CommitGrace time.Duration
	// Functions declares what functions do that the cache cannot see into: those with dynamic
	// SQL, and those in languages other than SQL and PL/pgSQL. The keys are names as SQL
	// spells them, bare or qualified.
	Functions map[string]Function

	// MaxBackgroundLoads bounds the loads that run in the background, each on a connection of its
	// own. Past it, refreshes are skipped and timeouts cancel the load. The default is 4.
	MaxBackgroundLoads int
	// Hash replaces the hash that finds an entry by its key. The key itself confirms the entry, so
	// a weak hash costs hits and never gives a wrong answer. It must not keep or change the key,
	// and instances share entries only if they use the same.
	Hash func(key []byte) uint64

	// Logger gets stale answers, mismatches and errors as warnings, and the other events at
	// debug level. By default nothing is logged.
	Logger *slog.Logger
	// OnEvent is called for every [Event], on the goroutine where it happens, so it must be
	// quick and safe for concurrent use. A panic in it is counted as an error and goes no further.
	OnEvent func(context.Context, Event)
	// Now replaces the clock that measures the lifetimes of entries. It is meant for tests.
	Now func() time.Time
}

// A Tier is a place where entries are kept.
type Tier uint8

// The tiers. A read tries memory, then the shared tier, then the database.
const (
	BothTiers Tier = iota
	MemoryTier
	SharedTier
)

// String returns "memory", "shared" or, for the zero Tier, "both".
func (t Tier) String() string {
	switch t {
	case MemoryTier:
		return "memory"
	case SharedTier:
		return "shared"
	}
	return "both"
}

// A Function declares all that a function does beyond what its body shows.
// A function marked VOLATILE is not cached, declared or not.
type Function struct {
	// Reads and Writes name tables and views as SQL spells them.
	Reads, Writes []string
	// Settings names the settings that it reads, such as "app.tenant".
	Settings []string
}

// checked returns the configuration with its defaults, or all that is wrong with it.
func (c Config) checked() (Config, error) {
	var errs []error
	refuse := func(isWrong bool, field, why string) {
		if isWrong {
			errs = append(errs, fmt.Errorf("querycache: Config.%s %s", field, why))
		}
	}
	const negative = "is negative: leave it zero for the default"
	refuse(c.MaxBytes < 0, "MaxBytes", negative)
	refuse(c.MaxEntryBytes < 0, "MaxEntryBytes", negative)
	refuse(c.SchemaInterval < 0, "SchemaInterval", negative)
	refuse(c.CatalogWait < 0, "CatalogWait", negative)
	refuse(c.CommitGrace < 0, "CommitGrace", negative)
	refuse(c.MaxBackgroundLoads < 0, "MaxBackgroundLoads", negative)
	refuse(c.SharedTimeout < 0, "SharedTimeout", negative)
	refuse(c.StandbyLag < 0, "StandbyLag", negative)
	refuse(c.MaxStaleness != 0 && c.MaxStaleness < 10*time.Millisecond, "MaxStaleness", "is under 10ms, which no lease can keep: raise it")
	refuse(c.Strict && c.Shared == nil, "Strict", "needs Config.Shared: one instance is strict by itself")
	refuse(c.Tiers > SharedTier, "Tiers", "is not one of BothTiers, MemoryTier and SharedTier")
	refuse(c.Tiers == SharedTier && c.Shared == nil, "Tiers", "is SharedTier, which needs Config.Shared")
	refuse(c.Tiers == SharedTier && c.Memory != nil, "Tiers", "is SharedTier, which leaves Config.Memory unused: drop one of them")
	if err := c.Policy.check(c.sharesEntries()); err != nil {
		errs = append(errs, fmt.Errorf("querycache: Config.Policy: %s", err.Error()))
	}

	c.MaxBytes = cmp.Or(c.MaxBytes, 64<<20)
	refuse(c.MaxBytes > 0 && c.MaxEntryBytes > c.MaxBytes, "MaxEntryBytes", "is more than Config.MaxBytes: lower the one or raise the other")
	c.MaxEntryBytes = cmp.Or(c.MaxEntryBytes, min(1<<20, c.MaxBytes/8))
	c.SchemaInterval = cmp.Or(c.SchemaInterval, 5*time.Second)
	c.CatalogWait = cmp.Or(c.CatalogWait, 500*time.Millisecond)
	c.MaxStaleness = cmp.Or(c.MaxStaleness, time.Second)
	c.SharedTimeout = cmp.Or(c.SharedTimeout, 100*time.Millisecond)
	c.MaxBackgroundLoads = cmp.Or(c.MaxBackgroundLoads, 4)
	c.CommitGrace = cmp.Or(c.CommitGrace, 30*time.Second)
	// These two are counted in 32 bits.
	c.MaxEntryBytes = min(c.MaxEntryBytes, 1<<30)
	c.MaxBackgroundLoads = min(c.MaxBackgroundLoads, 1<<20)
	return c, errors.Join(errs...)
}

// sharesEntries reports whether entries are kept in a shared tier.
func (c *Config) sharesEntries() bool { return c.Shared != nil && c.Tiers != MemoryTier }

// declarations returns Functions with their names parsed.
func (c *Config) declarations() ([]catalog.Declaration, error) {
	var declarations []catalog.Declaration
	for _, name := range slices.Sorted(maps.Keys(c.Functions)) {
		declaration, err := declare(name, c.Functions[name])
		if err != nil {
			return nil, fmt.Errorf("querycache: Config.Functions: %w", err)
		}
		declarations = append(declarations, declaration)
	}
	return declarations, nil
}

func declare(name string, f Function) (d catalog.Declaration, err error) {
	if d.Function, err = analysis.ParseName(name); err != nil {
		return d, err
	}
	if d.Reads, err = parseNames(f.Reads); err != nil {
		return d, err
	}
	if d.Writes, err = parseNames(f.Writes); err != nil {
		return d, err
	}
	for _, setting := range f.Settings {
		d.Settings = append(d.Settings, strings.ToLower(setting))
	}
	return d, nil
}

func parseNames(spelled []string) ([]analysis.Name, error) {
	names := make([]analysis.Name, len(spelled))
	for i, s := range spelled {
		name, err := analysis.ParseName(s)
		if err != nil {
			return nil, err
		}
		names[i] = name
	}
	return names, nil
}
