// Command mutants shows that the twin test is strong enough. It takes out each guard in guards.txt in
// turn, and expects TestTwinJoins to find a stale answer. It changes no file of the project's.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

var (
	pattern    = flag.String("run", "", "take out only the guards whose names match this expression")
	statements = flag.Int("statements", 1_000_000, "how many statements the twin test may take to notice each")
	seed       = flag.Int("seed", 1, "the seed of its first round")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run() error {
	selected, err := regexp.Compile(*pattern)
	if err != nil {
		return err
	}
	guards, err := parseGuards(guardsText)
	if err != nil {
		return err
	}
	folder, err := os.MkdirTemp("", "mutants")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)
	binary, err := build(guards, folder)
	if err != nil {
		return err
	}

	var missed []string
	for _, g := range guards {
		if !selected.MatchString(g.name) {
			continue
		}
		count, found, err := play(binary, g)
		if err != nil {
			return err
		}
		outcome := "found"
		if !found {
			outcome = "MISSED"
			missed = append(missed, g.name)
		}
		fmt.Printf("%-6s after %7d statements: %s\n", outcome, count, g.name)
	}
	if len(missed) > 0 {
		return errors.New("the twin test did not notice: " + strings.Join(missed, "; "))
	}
	return nil
}

// build compiles the scenarios' tests with a switch on every guard, and returns the program.
func build(guards []guard, folder string) (binary string, err error) {
	overlay, err := writeOverlay("..", guards, folder)
	if err != nil {
		return "", err
	}
	binary = filepath.Join(folder, "scenarios.test")
	output, err := exec.Command("go", "test", "-c", "-vet=off", "-overlay", overlay, "-o", binary, "./scenarios").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("compiling: %w\n%s", err, output)
	}
	return binary, nil
}

var statementCount = regexp.MustCompile(`(?m)^\s*(\d+) statements$`)

// play runs the twin test without one guard. Only a wrong answer counts as finding that. Nobody reads
// its scenario, so the time to shrink it is saved.
func play(binary string, g guard) (count int, found bool, err error) {
	test := exec.Command(binary, "-test.v", "-test.run=^TestTwinJoins$", "-joins.shrink=false",
		fmt.Sprint("-joins.statements=", *statements), fmt.Sprint("-joins.seed=", *seed))
	test.Dir = "scenarios"
	test.Env = append(os.Environ(), "GOGC=400", switchVariable+"="+g.name)
	output, err := test.CombinedOutput()
	found = strings.Contains(string(output), "the cache differs from the database")
	tally := statementCount.FindSubmatch(output)
	if err != nil && !found || tally == nil {
		return 0, false, fmt.Errorf("without %q, the twin test did not run to its end:\n%s", g.name, output)
	}
	count, err = strconv.Atoi(string(tally[1]))
	return count, found, err
}
