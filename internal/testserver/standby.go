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
func (p *Postgres) StartStandby() (*Postgres, error) {
	dir, err := p.owner.tempDir("querycache-standby-")
	if err != nil {
		return nil, fmt.Errorf("testserver: %w", err)
	}
	source := fmt.Sprintf("primary_conninfo=host=%s port=%d user=%s", loopback, p.port, superuser)
	standby := &Postgres{bin: p.bin, dir: dir, owner: p.owner, settings: append(slices.Clone(p.settings), source)}
	if err := standby.follow(p); err != nil {
		return nil, errors.Join(err, standby.Close())
	}
	return standby, nil
}

func (p *Postgres) follow(primary *Postgres) error {
	if err := primary.Stop(); err != nil {
		return err
	}
	if err := errors.Join(p.copyData(primary), primary.Start()); err != nil {
		return err
	}
	// The server only looks whether the file exists, so it need not own it.
	if err := os.WriteFile(filepath.Join(p.dataDir(), "standby.signal"), nil, 0o644); err != nil {
		return fmt.Errorf("testserver: %w", err)
	}
	return onFreePort(func(port int) error {
		p.port = port
		return p.Start()
	})
}

// copyData runs cp as the servers' account, so that the copy belongs to it.
func (p *Postgres) copyData(from *Postgres) error {
	if output, err := p.owner.command(p.dir, "cp", "-Rp", from.dataDir(), p.dataDir()).CombinedOutput(); err != nil {
		return fmt.Errorf("testserver: copying the data directory: %w\n%s", err, output)
	}
	return nil
}
