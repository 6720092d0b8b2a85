//go:build unix

package walfollow

import (
	"strconv"
	"syscall"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// The follower's other connections still answer, and the server shows the sender as waiting for more log.
func TestFollowerNoticesAFrozenSender(t *testing.T) {
	t.Parallel()
	pub := harness.StartPublisher(t)
	i, _ := pub.Follow(pub.FollowerConfig(harness.ShortLag))
	var sender int
	checkOutage(pub, i, func() {
		var err error
		sender, err = strconv.Atoi(pub.Value(`SELECT active_pid FROM pg_replication_slots`))
		harness.Must(t, err)
		harness.Must(t, syscall.Kill(sender, syscall.SIGSTOP))
		t.Cleanup(func() {
			if sender != 0 {
				harness.Must(t, syscall.Kill(sender, syscall.SIGCONT))
			}
		})
	}, func() {
		harness.Must(t, syscall.Kill(sender, syscall.SIGCONT))
		sender = 0
	})
}
