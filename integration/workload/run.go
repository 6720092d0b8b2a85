package workload

import (
	"context"
	"fmt"
	"slices"
	"strings"
)

// A readFunc runs a read. Each way of playing has its own, which is where it counts and checks.
type readFunc func(ctx context.Context, sql string, args ...any) (Result, error)

// run plays the visit's steps. Reads go to read, and all else to pool.
func (v visit) run(ctx context.Context, pool Pool, read readFunc) error {
	r := runner{values: v.values, read: read}
	for steps := v.page.steps; len(steps) > 0; {
		var err error
		if steps[0].verb == verbBegin {
			commit := slices.IndexFunc(steps, func(s step) bool { return s.verb == verbCommit })
			err = pool.Transact(ctx, func(tx Executor) error { return r.runSteps(ctx, tx, steps[1:commit]) })
			steps = steps[commit+1:]
		} else {
			err = r.runSteps(ctx, pool, steps[:1])
			steps = steps[1:]
		}
		if err != nil {
			return fmt.Errorf("page %q: %w", v.page.name, err)
		}
	}
	return nil
}

// A runner holds what the steps of one visit share.
type runner struct {
	values map[string]any
	read   readFunc
	last   Result
}

func (r *runner) runSteps(ctx context.Context, executor Executor, steps []step) error {
	for _, s := range steps {
		if err := r.runStep(ctx, executor, s); err != nil {
			return fmt.Errorf("%s: %w", s.sql, err)
		}
	}
	return nil
}

func (r *runner) runStep(ctx context.Context, executor Executor, s step) error {
	args, err := r.arguments(s)
	if err != nil {
		return err
	}
	switch s.verb {
	case verbRead:
		r.last, err = r.read(ctx, s.sql, args...)
	case verbQuery:
		r.last, err = executor.Query(ctx, s.sql, args...)
	default:
		err = executor.Exec(ctx, s.sql, args...)
	}
	return err
}

func (r *runner) arguments(s step) ([]any, error) {
	args := make([]any, len(s.arguments))
	for i, name := range s.arguments {
		column, isArray := strings.CutPrefix(name, "*")
		if !isArray {
			args[i] = r.values[name]
			continue
		}
		array, err := r.last.array(column)
		if err != nil {
			return nil, err
		}
		args[i] = array
	}
	return args, nil
}

// array returns a column without its NULLs, as the []int64 or []string that a program would pass.
func (r Result) array(column string) (any, error) {
	index := slices.Index(r.Columns, column)
	if index < 0 {
		return nil, fmt.Errorf("the last result has no column %q", column)
	}
	// This slice is not nil, which pgx would send as NULL. When empty, it suits an array of any type.
	texts := []string{}
	var integers []int64
	for _, row := range r.Rows {
		switch value := row[index].(type) {
		case nil:
		case int64:
			integers = append(integers, value)
		case string:
			texts = append(texts, value)
		default:
			return nil, fmt.Errorf("the column %q holds a %T, and an array needs integers, text or uuids", column, value)
		}
	}
	if len(integers) > 0 {
		return integers, nil
	}
	return texts, nil
}
