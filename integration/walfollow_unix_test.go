//go:build unix

package integration

import (
	"strconv"
	"syscall"
	"testing"
)

// The follower's other connections still answer, and the server shows the sender as waiting for more log.
func TestFollowerNoticesAFrozenSender(t *testing.T) {
	s := parallelSite(t)
	i, _ := s.follow(s.config(shortLag))
	var sender int
	s.checkOutage(i, func() {
		var err error
		sender, err = strconv.Atoi(s.value(`SELECT active_pid FROM pg_replication_slots`))
		must(t, err)
		must(t, syscall.Kill(sender, syscall.SIGSTOP))
		t.Cleanup(func() {
			if sender != 0 {
				must(t, syscall.Kill(sender, syscall.SIGCONT))
			}
		})
	}, func() {
		must(t, syscall.Kill(sender, syscall.SIGCONT))
		sender = 0
	})
}
