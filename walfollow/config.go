package walfollow

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

const (
	defaultMaxLag           = time.Second
	leastMaxLag             = 10 * time.Millisecond
	defaultMaxRetainedBytes = 1 << 30
)

// Config configures a [Follower].
type Config struct {
	// DSN leads straight to the primary, not through a pooler, as a role with REPLICATION.
	DSN string
	// Publication is the publication's name, as it stands in pg_publication.
	Publication string
	// MaxLag bounds how long after an outside commit the cache can serve what it replaced. When
	// the follower cannot keep that promise, the published tables are not served. The default is
	// 1 second. The least is 10 milliseconds or, with a shared tier, half of MaxStaleness.
	MaxLag time.Duration
	// MaxRetainedBytes bounds the log that the replication slot makes the server keep. Past it the
	// follower drops the slot, invalidates its tables and starts afresh. The default is 1 GiB.
	MaxRetainedBytes int64
}

// checked returns the config with its defaults, or an error for the first field that is wrong.
// minLag is the least MaxLag that the cache can keep.
func (c Config) checked(minLag time.Duration) (Config, error) {
	minLag = max(minLag, leastMaxLag)
	c.MaxLag = cmp.Or(c.MaxLag, max(defaultMaxLag, minLag))
	c.MaxRetainedBytes = cmp.Or(c.MaxRetainedBytes, defaultMaxRetainedBytes)
	switch {
	case c.DSN == "":
		return c, errors.New("Config.DSN is empty: give the primary's")
	case c.Publication == "":
		return c, errors.New("Config.Publication is empty: make one with the SQL from PublicationSQL")
	case c.MaxLag < minLag:
		return c, fmt.Errorf("Config.MaxLag is under %v, which the instances cannot keep: raise it", minLag)
	case c.MaxRetainedBytes < 0:
		return c, errors.New("Config.MaxRetainedBytes is negative: leave it zero for the default")
	}
	return c, nil
}

// heartbeatInterval is how often the leader proves that it is up to date. Several heartbeats fit
// into MaxLag, so that one which is slow does not let the table lease lapse.
func (c Config) heartbeatInterval() time.Duration { return min(c.MaxLag/8, 250*time.Millisecond) }

// publicationInterval is how often the leader reads the publication. It is at most MaxLag.
func (c Config) publicationInterval() time.Duration { return 8 * c.heartbeatInterval() }

// lockTTL is how long the lock of a leader that has died keeps the others standing by.
func (c Config) lockTTL() time.Duration { return min(max(c.MaxLag, time.Second), 10*time.Second) }

// serverTimeout is how long the server may take to answer before the follower starts afresh.
// Freshness does not depend on it, since the table lease lapses by itself.
func (c Config) serverTimeout() time.Duration {
	return min(max(5*c.MaxLag, 3*time.Second), 20*time.Second)
}
