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

Says whether the statement would be cached, why not, which tables it reads and invalidates, and
which of their columns and rows it depends on and changes.

The statement is not run. Give - to read it from standard input, and put -- before one that begins
with a comment. The role and search_path are those of the database URL.
`

// maxStatement bounds what is read from standard input.
const maxStatement = 64 << 20

// explain runs the command of that name.
func explain(ctx context.Context, args []string, t terminal) error {
	flags := newFlagSet(explainHelp)
	database := flags.String("database", "", "the `URL` of the database (default $DATABASE_URL)")
	asJSON := flags.Bool("json", false, "print JSON")
	operands, err := flags.parse(args, t)
	if err != nil {
		return err
	}
	if len(operands) != 1 {
		return usageError("explain takes one statement: put it in quotes")
	}
	databaseURL := cmp.Or(*database, t.getenv("DATABASE_URL"))
	if databaseURL == "" {
		return usageError("there is no database to ask: set DATABASE_URL or give -database")
	}
	statement := operands[0]
	if statement == "-" {
		statement, err = readStatement(t.in)
		if err != nil {
			return err
		}
	}
	if strings.TrimSpace(statement) == "" {
		return usageError("the statement is empty: give one in quotes, or - to read it from standard input")
	}
	config, err := parseDatabaseURL(databaseURL)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(ctx, *flags.timeout)
	defer cancel()
	explanation, err := explainOn(ctx, config, statement)
	if err != nil {
		return err
	}
	if *asJSON {
		return printJSON(t.out, explanation)
	}
	return printText(t.out, explanation)
}

// readStatement reads to the end, and drops the byte order mark that some editors put first.
func readStatement(in io.Reader) (string, error) {
	text, err := io.ReadAll(io.LimitReader(in, maxStatement+1))
	if err != nil {
		return "", fmt.Errorf("querycache: reading the statement: %w", err)
	}
	if len(text) > maxStatement {
		return "", usageError("the statement is over 64 MiB: give a part of it")
	}
	return strings.TrimPrefix(string(text), "\uFEFF"), nil
}

// explainOn asks a cache with the default configuration.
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

func printJSON(out io.Writer, e querycache.Explanation) error {
	return json.NewEncoder(out).Encode(struct {
		Cacheable      bool     `json:"cacheable"`
		Reason         string   `json:"reason"`
		Reads          []string `json:"reads"`
		Invalidates    []string `json:"invalidates"`
		InvalidatesAll bool     `json:"invalidates_all"`
		DependsOn      []string `json:"depends_on"`
		Changes        []string `json:"changes"`
	}{
		Cacheable: e.Cacheable,
		Reason:    e.Reason,
		// The lists are copied so that an empty one prints as [] and not as null.
		Reads:          append([]string{}, e.Reads...),
		Invalidates:    append([]string{}, e.Invalidates...),
		InvalidatesAll: e.InvalidatesAll,
		DependsOn:      append([]string{}, e.DependsOn...),
		Changes:        append([]string{}, e.Changes...),
	})
}

func printText(out io.Writer, e querycache.Explanation) error {
	cacheable := "yes"
	if !e.Cacheable {
		cacheable = "no: " + e.Reason
	}
	reads := cmp.Or(strings.Join(e.Reads, ", "), "nothing")
	invalidates := cmp.Or(strings.Join(e.Invalidates, ", "), "nothing")
	if e.InvalidatesAll {
		invalidates = "everything"
	}
	var text strings.Builder
	fmt.Fprintf(&text, "cacheable:   %s\nreads:       %s\ninvalidates: %s\n", cacheable, reads, invalidates)
	for _, line := range e.DependsOn {
		fmt.Fprintf(&text, "depends on:  %s\n", line)
	}
	for _, line := range e.Changes {
		fmt.Fprintf(&text, "changes:     %s\n", line)
	}
	_, err := io.WriteString(out, text.String())
	return err
}
