package sqlwrap

import (
	"database/sql/driver"
	"testing"
)

func TestOnlyACountOfZeroShowsThatNoRowChanged(t *testing.T) {
	for name, test := range map[string]struct {
		answer driver.Result
		want   bool
	}{
		"no rows":                {driver.RowsAffected(0), true},
		"one row":                {driver.RowsAffected(1), false},
		"a result with no count": {driver.ResultNoRows, false},
		"no result":              {nil, false},
	} {
		e := exec{answer: test.answer}
		if e.ChangedNoRows() != test.want {
			t.Errorf("%s: ChangedNoRows = %t", name, !test.want)
		}
	}
	if new(query).ChangedNoRows() {
		t.Error("a query, which has no count, is said to have changed no rows")
	}
}
