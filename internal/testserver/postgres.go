package testserver

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// superuser is the role that a DSN names. Every role logs in without a password.
const superuser = "postgres"

var defaultSettings = []string{
	"listen_addresses=" + loopback,
	"unix_socket_directories=",
	"fsync=off",
	"full_page_writes=off",
	"max_connections=300",
	"max_prepared_transactions=32",
	"wal_level=logical",
	"timezone=UTC",
}

// Postgres is a throwaway PostgreSQL server.
type Postgres struct {
	bin      string
	dir      string
	owner    account
	port     int
	settings []string
	process  *process // nil while stopped
}

// StartPostgres creates a UTF8 cluster and starts it. Settings have the form
// "wal_level=replica" and override the defaults, which turn fsync off and allow
// 300 connections, prepared transactions and logical replication.
//
// The binaries come from the directory that QUERYCACHE_PG_BIN names, or else
// from the PATH or the usual places of packages.
//
// Only a process's first call runs initdb, and the rest copy its result. So all
// servers of one process have the same system identifier, as restored backups do.
func StartPostgres(settings ...string) (*Postgres, error) {
	bin, err := findPostgres()
	if err != nil {
		return nil, err
	}
	owner, err := unprivilegedAccount()
	if err != nil {
		return nil, err
	}
	dir, err := owner.tempDir("querycache-postgres-")
	if err != nil {
		return nil, fmt.Errorf("testserver: %w", err)
	}
	p := &Postgres{bin: bin, dir: dir, owner: owner, settings: slices.Concat(defaultSettings, settings)}
	if err := p.create(); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

func (p *Postgres) create() error {
	if err := p.createData(); err != nil {
		return err
	}
	return p.startOnFreePort()
}

func (p *Postgres) initdb() error {
	return p.run("initdb", "-D", p.dataDir(), "-U", superuser, "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
}

func (p *Postgres) startOnFreePort() error {
	return onFreePort(func(port int) error {
		p.port = port
		return p.Start()
	})
}

// Addr returns the server's host and port.
func (p *Postgres) Addr() string { return address(p.port) }

// DSN returns a URL that connects to database as the superuser.
// The database "postgres" exists from the start.
func (p *Postgres) DSN(database string) string { return PostgresDSN(p.Addr(), database) }

// PostgresDSN is like [Postgres.DSN] for another address, such as a [Proxy]'s.
func PostgresDSN(addr, database string) string {
	u := url.URL{Scheme: "postgres", User: url.User(superuser), Host: addr, Path: "/" + database, RawQuery: "sslmode=disable"}
	return u.String()
}

// Start starts a stopped server again, with the same port and data.
func (p *Postgres) Start() error {
	if p.process != nil {
		return errRunning
	}
	args := []string{"-D", p.dataDir(), "-p", strconv.Itoa(p.port)}
	for _, setting := range p.settings {
		args = append(args, "-c", setting)
	}
	cmd := p.command("postgres", args...)
	// Unlike SIGKILL, an immediate shutdown ends the backends and frees shared memory.
	signalWhenOrphaned(cmd, syscall.SIGQUIT)

	proc, err := startProcess(cmd, filepath.Join(p.dir, "log"), p.ready)
	if err != nil {
		return fmt.Errorf("testserver: %w", err)
	}
	p.process = proc
	return nil
}

// ready reads the server's status from its lock file, as pg_ctl does.
func (p *Postgres) ready(proc *process) bool {
	const pidLine, statusLine = 0, 7
	text, err := os.ReadFile(filepath.Join(p.dataDir(), "postmaster.pid"))
	lines := strings.Split(string(text), "\n")
	if err != nil || len(lines) <= statusLine {
		return false
	}
	// A server that was killed leaves its file behind.
	ownFile := strings.TrimSpace(lines[pidLine]) == strconv.Itoa(proc.cmd.Process.Pid)
	return ownFile && strings.TrimSpace(lines[statusLine]) == "ready"
}

// Stop disconnects all clients and shuts the server down, keeping its data.
// It does nothing to a stopped server.
func (p *Postgres) Stop() error { return p.shutDown("fast", "immediate") }

// Close stops the server and removes its data. It may be called again.
func (p *Postgres) Close() error {
	return errors.Join(p.shutDown("immediate"), os.RemoveAll(p.dir))
}

// shutDown tries pg_ctl's shutdown modes in turn, and kills the server if none works.
func (p *Postgres) shutDown(modes ...string) error {
	proc := p.process
	if proc == nil {
		return nil
	}
	p.process = nil

	var errs error
	for _, mode := range modes {
		// pg_ctl fails if the server is already gone, which is no fault.
		errs = errors.Join(errs, p.run("pg_ctl", "stop", "-D", p.dataDir(), "-m", mode, "--no-wait"))
		if proc.exitsWithin(stopTimeout) {
			return nil
		}
	}
	proc.kill()
	return errors.Join(errors.New("testserver: PostgreSQL did not shut down and was killed"), errs)
}

func (p *Postgres) dataDir() string { return filepath.Join(p.dir, "data") }

func (p *Postgres) command(program string, args ...string) *exec.Cmd {
	cmd := p.owner.command(p.dir, filepath.Join(p.bin, program), args...)
	// On macOS the server refuses to start without a valid locale.
	cmd.Env = append(cmd.Environ(), "LC_ALL=C")
	return cmd
}

func (p *Postgres) run(program string, args ...string) error {
	if output, err := p.command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("testserver: %s: %w\n%s", program, err, output)
	}
	return nil
}
