package workload_test

import (
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
