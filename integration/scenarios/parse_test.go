package scenarios

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// A scenario is a script in the language of testdata/scenarios/README.md.
type scenario struct {
	name  string
	setup []string
	steps []scenarioStep
}

// A scenarioStep is one line of a scenario: CONNECTION VERB SQL ## ARGS !! SQLSTATE.
type scenarioStep struct {
	conn     string
	verb     string
	sql      string
	args     []any
	sqlState string // the error that bare pgx must end with; empty for none
}

// scenarioVerbs says how often each verb sends its statement.
var scenarioVerbs = map[string]int{
	"warm": 3, "read": 2, "live": 2,
	"kept": 1, "query": 1, "exec": 1, "first": 1, "open": 1,
	"begin": 1, "commit": 1, "rollback": 1,
}

func (s scenarioStep) String() string {
	line := strings.TrimSpace(s.conn + " " + s.verb + " " + s.sql)
	if len(s.args) > 0 {
		args, _ := json.Marshal(s.args) // numbers, strings and slices of them
		line += " ## " + string(args)
	}
	if s.sqlState != "" {
		line += " !! " + s.sqlState
	}
	return line
}

// String returns the scenario as it would stand in a file.
func (s scenario) String() string {
	var b strings.Builder
	fmt.Fprintln(&b, "==", s.name)
	for _, statement := range s.setup {
		fmt.Fprintln(&b, "setup", statement)
	}
	for _, step := range s.steps {
		fmt.Fprintln(&b, step)
	}
	return b.String()
}

const scenarioDir = "../../testdata/scenarios"

// scenarioTopics returns the names of all scenario files, without their extension.
func scenarioTopics(t testing.TB) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(scenarioDir, "*.txt"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scenarios in %s: %v", scenarioDir, err)
	}
	topics := make([]string, len(paths))
	for i, path := range paths {
		topics[i] = strings.TrimSuffix(filepath.Base(path), ".txt")
	}
	return topics
}

func loadScenarios(t testing.TB, topic string) []scenario {
	t.Helper()
	path := filepath.Join(scenarioDir, topic+".txt")
	text, err := os.ReadFile(path)
	harness.Must(t, err)
	scenarios, err := parseScenarios(string(text))
	if err != nil {
		t.Fatalf("%s: %v", path, err)
	}
	return scenarios
}

func parseScenarios(text string) ([]scenario, error) {
	var scenarios []scenario
	for i, line := range strings.Split(text, "\n") {
		head, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch {
		case head == "" || strings.HasPrefix(head, "#"):
		case head == "==":
			scenarios = append(scenarios, scenario{name: rest})
		case len(scenarios) == 0:
			return nil, fmt.Errorf("line %d: outside a scenario", i+1)
		case head == "setup":
			s := &scenarios[len(scenarios)-1]
			s.setup = append(s.setup, rest)
		default:
			step, err := parseScenarioStep(head, rest)
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", i+1, err)
			}
			s := &scenarios[len(scenarios)-1]
			s.steps = append(s.steps, step)
		}
	}
	if len(scenarios) == 0 {
		return nil, errors.New("no scenarios")
	}
	for _, s := range scenarios {
		if len(s.steps) == 0 {
			return nil, fmt.Errorf("%q has no steps", s.name)
		}
	}
	return scenarios, nil
}

func parseScenarioStep(conn, rest string) (scenarioStep, error) {
	step := scenarioStep{conn: conn}
	rest, step.sqlState, _ = strings.Cut(rest, " !! ")
	rest, args, hasArgs := strings.Cut(rest, " ## ")
	step.verb, step.sql, _ = strings.Cut(rest, " ")
	if scenarioVerbs[step.verb] == 0 {
		return step, fmt.Errorf("unknown verb %q", step.verb)
	}
	if step.verb == "begin" && step.sql != "" && step.sql != "repeatable" {
		return step, fmt.Errorf("unknown isolation level %q", step.sql)
	}
	if hasArgs {
		if err := json.Unmarshal([]byte(args), &step.args); err != nil {
			return step, fmt.Errorf("arguments: %w", err)
		}
		for i, arg := range step.args {
			step.args[i] = scenarioArgument(arg)
		}
	}
	return step, nil
}

// scenarioArgument turns a decoded JSON value into what a Go program would pass:
// int64 for whole numbers, and typed slices.
func scenarioArgument(value any) any {
	switch value := value.(type) {
	case float64:
		if value == math.Trunc(value) {
			return int64(value)
		}
	case []any:
		if ints, ok := scenarioSlice[int64](value); ok {
			return ints
		}
		if texts, ok := scenarioSlice[string](value); ok {
			return texts
		}
	}
	return value
}

func scenarioSlice[T any](values []any) (typed []T, ok bool) {
	typed = make([]T, len(values))
	for i, value := range values {
		typed[i], ok = scenarioArgument(value).(T)
		if !ok {
			return nil, false
		}
	}
	return typed, true
}
