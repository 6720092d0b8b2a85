package catalog

import (
	"context"
	"database/sql/driver"

	"github.com/querycache/querycache/internal/probe"
)

// A refresher brings a snapshot up to date with as little work as it can. It has three steps, each
// dearer than the one before:
//
//  1. The header shows whether any transaction has ended since the last check.
//  2. If one has, the fingerprint shows whether it changed the catalog.
//  3. If it did, the catalog is loaded.
//
// It belongs to the monitor's goroutine.
type refresher struct {
	link *link
	// checked is the header under which the fingerprint was last found unchanged.
	checked header
}

// refresh returns old if it is still right, and otherwise a new snapshot. old may be nil.
func (r *refresher) refresh(ctx context.Context, old *Snapshot) (*Snapshot, error) {
	if old != nil {
		unchanged, err := r.isUnchanged(ctx, old)
		if err != nil {
			return nil, err
		}
		if unchanged {
			return old, nil
		}
		r.link.release() // only a new connection shows what ALTER ROLE ... SET has done
	}
	r.checked = header{}
	return lookUp(ctx, r.link, loadTimeout, func(ctx context.Context, conn driver.Conn) (*Snapshot, error) {
		server, err := readServerInfo(ctx, conn)
		if err != nil {
			return nil, err
		}
		return load(ctx, conn, server)
	})
}

func (r *refresher) isUnchanged(ctx context.Context, old *Snapshot) (bool, error) {
	server, err := lookUp(ctx, r.link, quickTimeout, readServerInfo)
	if err != nil {
		return false, err
	}
	crashed := server.header.recovered != old.Recovered
	accessChanged := server.header.access != old.access
	if crashed || accessChanged || !sameServer(old.Session, server.session) {
		return false, nil
	}
	if server.header == r.checked {
		return true, nil
	}

	sums, err := lookUp(ctx, r.link, loadTimeout, func(ctx context.Context, conn driver.Conn) (sums fingerprint, err error) {
		err = inTransaction(ctx, conn, func() (err error) {
			sums, err = readFingerprint(ctx, conn, old.access, server.session.DatabaseOID)
			return err
		})
		return sums, err
	})
	if err != nil {
		return false, err
	}
	if sums.whole != old.Fingerprint {
		return false, nil
	}
	// The header was read first, so a transaction that ended in between is looked at again next time.
	r.checked = server.header
	return true, nil
}

// serverInfo is what the server says of itself before its catalog is read.
type serverInfo struct {
	session *probe.State
	header  header
}

func readServerInfo(ctx context.Context, conn driver.Conn) (serverInfo, error) {
	session, err := probe.Session(ctx, conn)
	if err != nil {
		return serverInfo{}, diagnose(ctx, conn, err)
	}
	if err := session.Identify(ctx, conn); err != nil {
		return serverInfo{}, err
	}
	head, err := readHeader(ctx, conn)
	return serverInfo{session: session, header: head}, err
}

// sameServer reports false after a restart, a failover or a change of the server's settings.
// The standbys of one database count as one, since a connector may lead to each in turn.
func sameServer(a, b *probe.State) bool {
	alike := a.Digest == b.Digest && a.Database == b.Database && a.Standby == b.Standby
	sameRun := a.Server == b.Server
	standbysOfKnownDatabase := a.Standby && a.Database != 0
	return alike && (sameRun || standbysOfKnownDatabase)
}
