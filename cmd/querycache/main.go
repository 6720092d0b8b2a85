// Command querycache invalidates a shared cache from a shell job, and explains what the cache
// would do with a statement.
//
// It keeps no state, and uses only the public API of the cache: each command makes a Cache of its
// own, which takes no lease, so the running instances are not disturbed when it exits.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
)

const usage = `querycache works with the caches of programs that use github.com/querycache/querycache.

Usage:
  querycache invalidate [flags] TABLE...   invalidate tables on every instance, through Redis
  querycache invalidate [flags] TABLE -where COLUMN=VALUE
                                           the same for some rows of one table
  querycache invalidate [flags] -tag TAG   the same for tags
  querycache invalidate [flags] -all       the same for everything
  querycache explain [flags] SQL           say what the cache would do with a statement

Run "querycache COMMAND -help" for a command's flags.

Exit status: 0 when it is done, 1 when it failed, 2 when the command line is wrong.
`

// The exit statuses, as usage gives them.
const (
	exitDone   = 0
	exitFailed = 1
	exitUsage  = 2
)

// A usageError is a fault in the command line. It is returned before anything has been done.
type usageError string

func (e usageError) Error() string { return string(e) }

// A terminal is what a command has of its process, so that a test can run one without starting any.
type terminal struct {
	in       io.Reader
	out, err io.Writer
	getenv   func(string) string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	status := run(ctx, os.Args[1:], terminal{in: os.Stdin, out: os.Stdout, err: os.Stderr, getenv: os.Getenv})
	stop()
	os.Exit(status)
}

// run carries out a command line, which does not include the program's name.
func run(ctx context.Context, args []string, t terminal) (exitStatus int) {
	if len(args) == 0 {
		fmt.Fprint(t.err, usage)
		return exitUsage
	}
	if len(args) > 1 && args[0] == "help" {
		args = []string{args[1], "-help"}
	}
	var err error
	switch args[0] {
	case "invalidate":
		err = invalidate(ctx, args[1:], t)
	case "explain":
		err = explain(ctx, args[1:], t)
	case "help", "-h", "-help", "--help":
		fmt.Fprint(t.out, usage)
	default:
		err = usageError(fmt.Sprintf("%q is not a command: use invalidate or explain", args[0]))
	}
	return finish(t, err)
}

// finish prints a command's error, if it has one, and returns the exit status that goes with it.
func finish(t terminal, err error) (exitStatus int) {
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return exitDone
	}
	if _, ok := errors.AsType[usageError](err); ok {
		fmt.Fprintf(t.err, "querycache: %v\nRun \"querycache -help\" for usage.\n", err)
		return exitUsage
	}
	fmt.Fprintln(t.err, err)
	// A socket is given its context's deadline, and either of the two may report it first.
	if errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded) {
		fmt.Fprintln(t.err, "If the server is only slow, give a longer -timeout.")
	}
	return exitFailed
}
