package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/querycache/querycache"
)

const explainHelp = `Usage: querycache explain [flags] SQL

Says whether the statement would be cached, why not, and which tables it reads and invalidates.
The statement is not run. Give - to read it from standard input, and put -- before one that begins
with a comment. The role and search_path are those of the database URL.
`

// maxStatement bounds what is read from standard input.
const maxStatement = 64 << 20

func explain(ctx context.Context, args []string, t terminal) error {
	c := newCommand(explainHelp)
	database := c.String("database", "", "the `URL` of the database (default $DATABASE_URL)")
	asJSON := c.Bool("json", false, "print JSON")
	operands, err := c.parse(args, t)
	dsn := cmp.Or(*database, t.getenv("DATABASE_URL"))
	switch {
	case err != nil:
		return err
	case len(operands) != 1:
		return usageError("explain takes one statement: put it in quotes")
	case dsn == "":
		return usageError("there is no database to ask: set DATABASE_URL or give -database")
	}
	statement := operands[0]
	if statement == "-" {
		text, err := io.ReadAll(io.LimitReader(t.in, maxStatement+1))
		if err != nil {
			return fmt.Errorf("querycache: reading the statement: %w", err)
		}
		if len(text) > maxStatement {
			return usageError("the statement is over 64 MiB: give a part of it")
		}
		statement = strings.TrimPrefix(string(text), "\uFEFF")
	}
	if strings.TrimSpace(statement) == "" {
		return usageError("the statement is empty: give one in quotes, or - to read it from standard input")
	}
	config, err := parseDatabaseURL(dsn)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(ctx, *c.timeout)
	defer cancel()
	e, err := explainOn(ctx, config, statement)
	switch {
	case err != nil:
		return err
	case *asJSON:
		return json.NewEncoder(t.out).Encode(struct {
			Cacheable      bool     `json:"cacheable"`
			Reason         string   `json:"reason"`
			Reads          []string `json:"reads"`
			Invalidates    []string `json:"invalidates"`
			InvalidatesAll bool     `json:"invalidates_all"`
		}{e.Cacheable, e.Reason, append([]string{}, e.Reads...), append([]string{}, e.Invalidates...), e.InvalidatesAll})
	}
	cacheable, invalidates := "yes", cmp.Or(strings.Join(e.Invalidates, ", "), "nothing")
	if !e.Cacheable {
		cacheable = "no: " + e.Reason
	}
	if e.InvalidatesAll {
		invalidates = "everything"
	}
	_, err = fmt.Fprintf(t.out, "cacheable:   %s\nreads:       %s\ninvalidates: %s\n", cacheable, cmp.Or(strings.Join(e.Reads, ", "), "nothing"), invalidates)
	return err
}

func explainOn(ctx context.Context, config *pgx.ConnConfig, statement string) (e querycache.Explanation, err error) {
	cache, err := querycache.New(querycache.Config{})
	if err != nil {
		return e, err
	}
	defer cache.Close()
	db := openDatabase(cache, config)
	defer db.Close()
	conn, err := db.Conn(ctx)
	if err != nil {
		return e, fmt.Errorf("querycache: the database cannot be reached: check its URL: %w", err)
	}
	defer conn.Close()
	return querycache.Explain(ctx, conn, statement)
}
