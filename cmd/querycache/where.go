package main

import (
	"errors"
	"fmt"
	"strings"
)

// A rowFilter is what the -where flags say: the rows that have one of the values in the column. The
// zero value stands for no such flag.
type rowFilter struct {
	column string
	// values are all strings. The cache reads them by the column's type, as the server would.
	values []any
}

func (f *rowFilter) isGiven() bool { return len(f.values) > 0 }

// add takes one COLUMN=VALUE.
func (f *rowFilter) add(condition string) error {
	column, value, found := strings.Cut(condition, "=")
	if !found || column == "" {
		return errors.New("write it as COLUMN=VALUE")
	}
	// In "name = Ann" the value would begin with a space, and Ann's rows would silently stay cached.
	if column != strings.TrimSpace(column) {
		return errors.New(`write it as COLUMN=VALUE, with no spaces around the column or the "="`)
	}
	if f.isGiven() && column != f.column {
		return fmt.Errorf("an earlier -where has the column %s: give only one column, spelled the same each time", f.column)
	}
	f.column = column
	f.values = append(f.values, value)
	return nil
}

// describe leaves the values out, since a job's output often ends up in a log.
func (f *rowFilter) describe() string {
	if len(f.values) == 1 {
		return "1 value of " + f.column
	}
	return fmt.Sprintf("%d values of %s", len(f.values), f.column)
}
