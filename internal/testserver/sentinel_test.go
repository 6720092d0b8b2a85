package testserver

import "testing"

func TestSentinelsPromoteTheReplica(t *testing.T) {
	t.Parallel()
	s, err := StartSentinelSet()
	must(t, err)
	defer s.Close()

	master := dial(t, s.Master().Addr())
	master.expect(t, "INCR n", ":1")
	master.expect(t, "WAIT 1 0", ":1")
	must(t, s.Master().Stop())
	must(t, s.AwaitFailover())
	dial(t, s.Replica().Addr()).expect(t, "INCR n", ":2")
}
