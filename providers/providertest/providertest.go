// Package providertest checks that a provider keeps the contracts of package providers.
//
// Call [Memory] or [Shared] from a test of your own. They reach a provider only through its interface,
// and take a fresh one for each subtest. [Shared] waits for leases to lapse by the store's own clock,
// so it takes a second or two.
package providertest

import (
	"testing"
	"time"
)

// waitLimit bounds every wait for something that must happen.
const waitLimit = 30 * time.Second

// eventually polls until the condition holds. It fails the test after waitLimit.
func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	deadline := time.Now().Add(waitLimit)
	for !condition() {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(2 * time.Millisecond)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
