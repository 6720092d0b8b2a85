package walfollow

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/querycache/querycache/integration/harness"
)

// followBulkInsert inserts rows in one transaction from outside, and returns by how many bytes the
// live heap grew at most until the cache had caught up.
func followBulkInsert(t testing.TB, rows int) (growth int64) {
	pub := harness.StartPublisher(t, "max_wal_size=8GB")
	config := pub.FollowerConfig(time.Hour)
	config.MaxRetainedBytes = 1 << 40
	i, _ := pub.Follow(config)
	last := i.Probe(t, `SELECT count(*) FROM t WHERE id = $1`, rows+3)
	last.MissesThenHits("0")
	i.Probe(t, harness.ReadU).MissesThenHits("10")
	pub.CatchUp(i)
	slot := pub.Slots()[0]

	before := harness.LiveHeap()
	pub.Exec(fmt.Sprintf(`INSERT INTO t SELECT n, 'bulk' FROM generate_series(4, %d) n`, rows+3))
	deadline := time.After(harness.LongTimeout + time.Duration(rows)*50*time.Microsecond)
	for count := "0"; count != "1"; count, _ = last.Read() {
		select {
		case <-time.After(20 * time.Millisecond):
			growth = max(growth, harness.LiveHeap()-before)
		case <-deadline:
			t.Fatal("the last row did not appear")
		}
	}

	i.Probe(t, `SELECT count(*) FROM t`).MissesThenHits(strconv.Itoa(rows + 3))
	i.Probe(t, harness.ReadU).Hits("10")
	i.WantNoReport(t)
	if pub.Slots()[0] != slot {
		t.Error("the follower started afresh, and did not read the transaction")
	}
	return growth
}

// It measures the process's heap, and so runs alone.
func TestFollowerReadsALargeTransactionInBoundedMemory(t *testing.T) {
	const rows = 300_000
	if growth := followBulkInsert(t, rows); growth > 2*rows {
		t.Errorf("the heap grew by %d bytes for %d rows", growth, rows)
	}
}

func BenchmarkFollowerTenMillionRows(b *testing.B) {
	for b.Loop() {
		b.ReportMetric(float64(followBulkInsert(b, 10_000_000))/1024, "heap-growth-KiB")
	}
}
