package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"time"
)

// A flagSet is the flags of one command, with its help and the -timeout that every command has.
type flagSet struct {
	*flag.FlagSet
	help    string
	timeout *time.Duration
}

func newFlagSet(help string) flagSet {
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard) // Errors are returned, and finish prints them.
	timeout := flags.Duration("timeout", 30*time.Second, "give up after this long")
	return flagSet{FlagSet: flags, help: help, timeout: timeout}
}

// parse takes flags before and after the operands, and returns the operands. Package flag stops at
// the first operand, so parse calls it again after each. For -help it prints the help, and returns
// flag.ErrHelp.
func (f flagSet) parse(args []string, t terminal) (operands []string, err error) {
	for len(args) > 0 {
		err := f.Parse(args)
		if errors.Is(err, flag.ErrHelp) {
			f.printHelp(t.out)
			return nil, err
		}
		if err != nil {
			return nil, usageError(err.Error())
		}
		if *f.timeout <= 0 {
			return nil, usageError("-timeout leaves no time: give a duration such as 30s")
		}

		rest := f.Args()
		consumed := args[:len(args)-len(rest)]
		flagsEnded := len(consumed) > 0 && consumed[len(consumed)-1] == "--"
		if flagsEnded || len(rest) == 0 {
			return append(operands, rest...), nil
		}
		operands = append(operands, rest[0])
		args = rest[1:]
	}
	return operands, nil
}

func (f flagSet) printHelp(out io.Writer) {
	fmt.Fprint(out, f.help, "\nFlags:\n")
	f.SetOutput(out)
	f.PrintDefaults()
}
