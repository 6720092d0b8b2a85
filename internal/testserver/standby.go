package testserver

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// StartStandby starts a read-only server that streams from p. It restarts p,
// whose connections are lost: a copy of a stopped cluster needs no
// pg_basebackup, which some installations lack.
func (p *Postgres) StartStandby() (*Postgres, error) { return p.startCopy((*Postgres).markAsStandby) }

// StartCopy starts a server on a copy of p's files, as from a restored backup. It restarts p too.
func (p *Postgres) StartCopy() (*Postgres, error) {
	return p.startCopy(func(*Postgres) error { return nil })
}

// startCopy copies p's files, calls prepare on the copy, and starts it.
func (p *Postgres) startCopy(prepare func(*Postgres) error) (*Postgres, error) {
	dir, err := p.owner.tempDir("querycache-copy-")
	if err != nil {
		return nil, fmt.Errorf("testserver: %w", err)
	}
	source := fmt.Sprintf("primary_conninfo=host=%s port=%d user=%s", loopback, p.port, superuser)
	clone := &Postgres{bin: p.bin, dir: dir, owner: p.owner, settings: append(slices.Clone(p.settings), source)}
	if err := clone.startFrom(p, prepare); err != nil {
		return nil, errors.Join(err, clone.Close())
	}
	return clone, nil
}

func (p *Postgres) startFrom(original *Postgres, prepare func(*Postgres) error) error {
	if err := original.Stop(); err != nil {
		return err
	}
	if err := errors.Join(p.copyData(original), original.Start()); err != nil {
		return err
	}
	if err := prepare(p); err != nil {
		return err
	}
	return p.startOnFreePort()
}

// markAsStandby makes a stopped server start as a standby.
func (p *Postgres) markAsStandby() error {
	// The server only looks whether the file exists, so it need not own it.
	if err := os.WriteFile(filepath.Join(p.dataDir(), "standby.signal"), nil, 0o644); err != nil {
		return fmt.Errorf("testserver: %w", err)
	}
	return nil
}

// copyData runs cp as the servers' account, so that the copy belongs to it.
func (p *Postgres) copyData(from *Postgres) error {
	if output, err := p.owner.command(p.dir, "cp", "-Rp", from.dataDir(), p.dataDir()).CombinedOutput(); err != nil {
		return fmt.Errorf("testserver: copying the data directory: %w\n%s", err, output)
	}
	return nil
}
