package testserver

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// PgBouncer is a throwaway connection pooler in transaction mode.
type PgBouncer struct {
	dir     string
	port    int
	process *process // nil once closed
}

// StartPgBouncer starts a pooler for every database of server. Settings have the
// form "default_pool_size=1" and override the defaults.
func StartPgBouncer(server *Postgres, settings ...string) (*PgBouncer, error) {
	program, err := findPgBouncer()
	if err != nil {
		return nil, err
	}
	// PgBouncer refuses to run as root, as PostgreSQL does.
	dir, err := server.owner.tempDir("querycache-pgbouncer-")
	if err != nil {
		return nil, fmt.Errorf("testserver: %w", err)
	}
	b := &PgBouncer{dir: dir}
	err = onFreePort(func(port int) error {
		b.port = port
		return b.start(program, server, settings)
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("testserver: %w", err), b.Close())
	}
	return b, nil
}

func (b *PgBouncer) start(program string, server *Postgres, settings []string) error {
	config := fmt.Sprintf(`[databases]
* = host=%[1]s port=%[2]d user=%[3]s
[pgbouncer]
listen_addr = %[1]s
listen_port = %[4]d
unix_socket_dir =
auth_type = any
pool_mode = transaction
%[5]s
`, loopback, server.port, superuser, b.port, strings.Join(settings, "\n"))
	// The file is readable by all since the pooler may run as another user. The directory is not.
	path := filepath.Join(b.dir, "pgbouncer.ini")
	if err := errors.Join(os.WriteFile(path, []byte(config), 0o644), os.Chmod(path, 0o644)); err != nil {
		return err
	}
	cmd := server.owner.command(b.dir, program, path)
	signalWhenOrphaned(cmd, syscall.SIGKILL)

	ready := func(p *process) bool { return strings.Contains(p.log(), "process up") }
	var err error
	b.process, err = startProcess(cmd, filepath.Join(b.dir, "log"), ready)
	return err
}

// DSN is like [Postgres.DSN], through the pooler.
func (b *PgBouncer) DSN(database string) string { return PostgresDSN(address(b.port), database) }

// Close stops the pooler and removes its files. It may be called again.
func (b *PgBouncer) Close() error {
	if b.process != nil {
		b.process.kill()
		b.process = nil
	}
	return os.RemoveAll(b.dir)
}
