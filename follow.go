package querycache

import (
	"io"

	"github.com/querycache/querycache/internal/bridge"
	"github.com/querycache/querycache/internal/version"
)

func init() {
	bridge.Open = func(cache io.Closer) bridge.Insides {
		c, _ := cache.(*Cache)
		return bridge.Insides{
			Versions: c.versions, Vouches: c.vouches, Feed: c.feed, Started: c.started,
			SchemaInterval: c.config.SchemaInterval, MaxStaleness: c.config.MaxStaleness,
			Invalidate: func(slots []version.Slot, tables []string, cause string) { c.invalidate(c.life, slots, tables, cause) },
			Report:     func(err error) { c.report(c.life, err) },
			Spawn:      c.spawn, Closing: c.life.Done(),
		}
	}
}
