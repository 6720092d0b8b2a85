// Command querycache invalidates a shared cache from a shell job, and explains what the cache
// would do with a statement.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"
)

const usage = `querycache works with the caches of programs that use github.com/querycache/querycache.

Usage:
  querycache invalidate [flags] TABLE...   invalidate tables on every instance, through Redis
  querycache invalidate [flags] -tag TAG   the same for tags
  querycache invalidate [flags] -all       the same for everything
  querycache explain [flags] SQL           say what the cache would do with a statement

Run "querycache COMMAND -help" for a command's flags.

Exit status: 0 when it is done, 1 when it failed, 2 when the command line is wrong.
`

// A usageError is a fault in the command line.
type usageError string

func (e usageError) Error() string { return string(e) }

// A terminal is what a command has of its process.
type terminal struct {
	in       io.Reader
	out, err io.Writer
	getenv   func(string) string
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	code := run(ctx, os.Args[1:], terminal{os.Stdin, os.Stdout, os.Stderr, os.Getenv})
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, t terminal) (exitCode int) {
	if len(args) == 0 {
		fmt.Fprint(t.err, usage)
		return 2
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
	var wrong usageError
	switch {
	case err == nil, errors.Is(err, flag.ErrHelp):
		return 0
	case errors.As(err, &wrong):
		fmt.Fprintf(t.err, "querycache: %v\nRun \"querycache -help\" for usage.\n", err)
		return 2
	}
	if fmt.Fprintln(t.err, err); errors.Is(err, context.DeadlineExceeded) {
		fmt.Fprintln(t.err, "If the server is only slow, give a longer -timeout.")
	}
	return 1
}

// A command is the flags of one, and its help.
type command struct {
	*flag.FlagSet
	help    string
	timeout *time.Duration
}

func newCommand(help string) command {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	return command{flags, help, flags.Duration("timeout", 30*time.Second, "give up after this long")}
}

// parse takes flags before and after the operands, and returns the operands.
func (c command) parse(args []string, t terminal) (operands []string, err error) {
	for len(args) > 0 {
		if err := c.Parse(args); errors.Is(err, flag.ErrHelp) {
			fmt.Fprint(t.out, c.help, "\nFlags:\n")
			c.SetOutput(t.out)
			c.PrintDefaults()
			return nil, err
		} else if err != nil {
			return nil, usageError(err.Error())
		}
		if *c.timeout <= 0 {
			return nil, usageError("-timeout leaves no time: give a duration such as 30s")
		}
		if rest := c.Args(); len(rest) == 0 || len(rest) < len(args) && args[len(args)-len(rest)-1] == "--" {
			return append(operands, rest...), nil
		}
		operands, args = append(operands, c.Arg(0)), c.Args()[1:]
	}
	return operands, nil
}
