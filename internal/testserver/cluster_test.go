package testserver

import (
	"strings"
	"testing"
)

func TestEachClusterKeyHasOneHome(t *testing.T) {
	t.Parallel()
	c, err := StartCluster()
	must(t, err)
	defer c.Close()

	var homes, redirections int
	for _, addr := range c.Addrs() {
		reply, err := dial(t, addr).ask("INCR n")
		must(t, err)
		if reply == ":1" {
			homes++
		} else if strings.HasPrefix(reply, "-MOVED") {
			redirections++
		}
	}
	if homes != 1 || redirections != clusterNodes-1 {
		t.Errorf("%d nodes took the key and %d redirected it, want 1 and %d", homes, redirections, clusterNodes-1)
	}
}
