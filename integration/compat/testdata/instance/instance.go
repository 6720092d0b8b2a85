// Package instance is an application with a cache, which does what requests tell it to.
// It is compiled against every release, so it may use only the public API of the oldest.
package instance

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/redis/go-redis/v9"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/providers/redisstore"
)

// Timeout bounds the work on one request.
const Timeout = 30 * time.Second

// An Op is what a [Request] asks for.
type Op string

// The operations. Open comes first, and may come again after Close.
const (
	Open             Op = "Open"
	Query            Op = "Query"
	Exec             Op = "Exec"
	Transact         Op = "Transact" // runs the statements in one transaction
	InvalidateTables Op = "InvalidateTables"
	InvalidateTags   Op = "InvalidateTags"
	InvalidateAll    Op = "InvalidateAll"
	Close            Op = "Close"
)

// A Request is one operation with its operands.
type Request struct {
	Op Op
	// Config is for Open.
	Config Config
	// Statements are for Exec and Transact. Query takes exactly one.
	Statements []Statement
	// Names are the tables of InvalidateTables, or the tags of InvalidateTags and Query.
	Names []string
}

// A Statement is SQL with its arguments.
type Statement struct {
	SQL  string
	Args []any
}

// Config says what an instance connects to, and how it caches.
type Config struct {
	// DSN is empty for an instance that wraps no database, and only invalidates.
	DSN string
	// RedisUser is empty for the default user. Any other must need no password.
	RedisAddr, RedisUser, Prefix string

	Strict       bool
	MaxStaleness time.Duration
	Tiers        querycache.Tier
	// ConstantHash makes every query look for its entry under one Redis key.
	ConstantHash bool
}

// A Reply is the outcome of a [Request].
type Reply struct {
	// Err is empty if the operation succeeded.
	Err string
	// Faults are the error events since the last reply.
	Faults []string
	// Answer is the result of a Query, as [Answer] gives it.
	Answer string
	// Source is where the Answer came from.
	Source Source
}

// A Source is where an answer came from.
type Source string

// The sources. All but FromDatabase are hits.
const (
	FromDatabase Source = "the database"
	FromMemory   Source = "memory"
	FromRedis    Source = "Redis"
)

// An Instance handles one request at a time. The zero value is ready for Open.
type Instance struct {
	client *redis.Client
	cache  *querycache.Cache
	db     *sql.DB // nil without a DSN

	mu     sync.Mutex
	faults []string
}

// Handle carries out a request.
func (in *Instance) Handle(ctx context.Context, request Request) Reply {
	ctx, cancel := context.WithTimeout(ctx, Timeout)
	defer cancel()

	var reply Reply
	var err error
	switch request.Op {
	case Open:
		err = in.open(request.Config)
	case Query:
		reply, err = in.query(ctx, request.Statements[0], request.Names)
	case Exec:
		err = execAll(ctx, in.db, request.Statements)
	case Transact:
		err = in.transact(ctx, request.Statements)
	case InvalidateTables:
		err = in.cache.InvalidateTables(ctx, request.Names...)
	case InvalidateTags:
		err = in.cache.InvalidateTags(ctx, request.Names...)
	case InvalidateAll:
		err = in.cache.InvalidateAll(ctx)
	case Close:
		err = in.close()
	default:
		err = fmt.Errorf("unknown operation %q", request.Op)
	}
	if err != nil {
		reply.Err = err.Error()
	}
	reply.Faults = in.takeFaults()
	return reply
}

func (in *Instance) open(config Config) error {
	in.client = redis.NewClient(redisOptions(config))
	cacheConfig := querycache.Config{
		Shared:       redisstore.New(in.client, redisstore.Prefix(config.Prefix)),
		Strict:       config.Strict,
		MaxStaleness: config.MaxStaleness,
		Tiers:        config.Tiers,
		OnEvent:      in.noteFault,
		// Only the other instance may tell this one of a schema change.
		SchemaInterval: time.Hour,
		// A busy machine must not cause error events.
		SharedTimeout: Timeout,
	}
	// Nor must it cost a new instance its first hits. The field is set by name since the oldest
	// release lacks it.
	catalogWait := reflect.ValueOf(&cacheConfig).Elem().FieldByName("CatalogWait")
	if catalogWait.IsValid() {
		catalogWait.Set(reflect.ValueOf(Timeout))
	}
	if config.ConstantHash {
		cacheConfig.Hash = func([]byte) uint64 { return 1 }
	}
	var err error
	in.cache, err = querycache.New(cacheConfig)
	if err != nil || config.DSN == "" {
		return err
	}
	connConfig, err := pgx.ParseConfig(config.DSN)
	if err != nil {
		return err
	}
	in.db = sql.OpenDB(in.cache.Connector(stdlib.GetConnector(*connConfig)))
	return nil
}

func redisOptions(config Config) *redis.Options {
	options := &redis.Options{Addr: config.RedisAddr}
	if config.RedisUser != "" {
		// The client logs in only if it has a password.
		options.Username = config.RedisUser
		options.Password = "unchecked"
	}
	return options
}

func (in *Instance) close() error {
	var err error
	if in.db != nil {
		err = in.db.Close()
	}
	return errors.Join(err, in.cache.Close(), in.client.Close())
}

func (in *Instance) query(ctx context.Context, statement Statement, tags []string) (Reply, error) {
	before := in.cache.Stats()
	ctx = querycache.Cacheable(ctx, querycache.TTL(time.Hour), querycache.Tags(tags...))
	answer, err := Answer(ctx, in.db, statement)
	after := in.cache.Stats()

	source := FromDatabase
	switch {
	case after.SharedHits > before.SharedHits:
		source = FromRedis
	case after.Hits > before.Hits:
		source = FromMemory
	}
	return Reply{Answer: answer, Source: source}, err
}

func (in *Instance) transact(ctx context.Context, statements []Statement) error {
	tx, err := in.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	if err := execAll(ctx, tx, statements); err != nil {
		return errors.Join(err, tx.Rollback())
	}
	return tx.Commit()
}

// An executor is a pool or a transaction.
type executor interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
}

func execAll(ctx context.Context, on executor, statements []Statement) error {
	for _, statement := range statements {
		if _, err := on.ExecContext(ctx, statement.SQL, statement.Args...); err != nil {
			return err
		}
	}
	return nil
}

func (in *Instance) noteFault(_ context.Context, event querycache.Event) {
	if event.Kind != querycache.EventError {
		return
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	in.faults = append(in.faults, event.Err.Error())
}

func (in *Instance) takeFaults() []string {
	in.mu.Lock()
	defer in.mu.Unlock()
	faults := in.faults
	in.faults = nil
	return faults
}

// Answer runs a query and returns all that a caller can see of its result, as text:
// the columns with their types, and each value with its Go type.
func Answer(ctx context.Context, db *sql.DB, statement Statement) (string, error) {
	rows, err := db.QueryContext(ctx, statement.SQL, statement.Args...)
	if err != nil {
		return "", err
	}
	defer rows.Close()
	columns, err := rows.ColumnTypes()
	if err != nil {
		return "", err
	}

	var answer strings.Builder
	values := make([]any, len(columns))
	targets := make([]any, len(columns))
	for i, column := range columns {
		length, _ := column.Length()
		precision, scale, _ := column.DecimalSize()
		fmt.Fprintf(&answer, "%s %s(%d,%d,%d) %v; ", column.Name(), column.DatabaseTypeName(), length, precision, scale, column.ScanType())
		targets[i] = &values[i]
	}
	for rows.Next() {
		if err := rows.Scan(targets...); err != nil {
			return "", err
		}
		answer.WriteString("\n")
		for _, value := range values {
			fmt.Fprintf(&answer, "%T(%#v) ", value, value)
		}
	}
	return answer.String(), rows.Err()
}
