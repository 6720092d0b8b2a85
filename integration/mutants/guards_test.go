package main

import "testing"

func TestEveryGuardIsInTheSource(t *testing.T) {
	guards, err := parseGuards(guardsText)
	if err != nil || len(guards) == 0 {
		t.Fatalf("got %d guards, and %v", len(guards), err)
	}
	if _, err := writeOverlay("../..", guards, t.TempDir()); err != nil {
		t.Error(err)
	}
}

func TestSwitches(t *testing.T) {
	got, err := withSwitches("if a && b {", []guard{
		{name: "one", before: "if ", condition: "a", value: true},
		{name: "two", condition: "b", after: " {"},
	})
	const want = `if (mutant == "one" || (a)) && (mutant != "two" && (b)) {`
	if got != want || err != nil {
		t.Errorf("got %s, and %v", got, err)
	}
	if _, err := withSwitches("a && a", []guard{{condition: "a"}}); err == nil {
		t.Error("a guard that stands twice is accepted")
	}
}
