package redis

import (
	"fmt"
	"slices"
	"time"

	"github.com/querycache/querycache/integration/harness"
)

// A soakCounter is a number that is kept in tables of its own. Each write raises it by one, so a
// read shows how many writes it has missed.
type soakCounter struct {
	// meanPause is the time between one member's writes.
	meanPause    time.Duration
	setup, query string
	// value works the number out from the rows of the query.
	value func(rows [][]int) int

	// A counter has one of these two.
	//
	// Every member may send increment. Only one member sends the steps, because each builds on the
	// one before. A member that has not yet heard of another's insert could rightly keep a list
	// when it updates the new row, and the ledger would take that for a lost invalidation.
	increment string
	step      func(value int) string
}

// An invalidation that is lost shows only on a counter that is then left alone for a while.
var soakCounters = [...]soakCounter{
	rowCounter("counter0", 50*time.Millisecond),
	rowCounter("counter1", time.Second),
	rowCounter("counter2", 3*time.Second),
	rowCounter("counter3", 6*time.Second),
	rowCounter("counter4", 12*time.Second),
	listCounter("list0", 100*time.Millisecond),
	listCounter("list1", 1500*time.Millisecond),
	joinCounter("join0", 150*time.Millisecond),
	joinCounter("join1", 1500*time.Millisecond),
}

// rowCounter is the only row of a table.
func rowCounter(name string, meanPause time.Duration) soakCounter {
	return soakCounter{
		meanPause: meanPause,
		setup:     fmt.Sprintf(`CREATE TABLE %s AS SELECT 0 AS n`, name),
		query:     `SELECT n FROM ` + name,
		value:     func(rows [][]int) int { return rows[0][0] },
		increment: fmt.Sprintf(`UPDATE %s SET n = n + 1 RETURNING n`, name),
	}
}

// listCounter is a list that is read by a foreign key and written by id. Row 1 counts its updates.
// Rows 2 and 3 pass through a queue, with ever higher numbers. The value adds the front and the back
// of the queue to row 1, so a row that leaves raises it just as one that arrives does.
func listCounter(name string, meanPause time.Duration) soakCounter {
	return soakCounter{
		meanPause: meanPause,
		setup: fmt.Sprintf(`
			CREATE TABLE %[1]s_owners (id int PRIMARY KEY);
			CREATE TABLE %[1]s (id int PRIMARY KEY, owner int REFERENCES %[1]s_owners, n int);
			INSERT INTO %[1]s_owners VALUES (1), (2);
			INSERT INTO %[1]s VALUES (1, 1, 0), (3, 1, 0)`, name),
		query: fmt.Sprintf(`SELECT id, n FROM %s WHERE owner = 1 ORDER BY id`, name),
		value: func(rows [][]int) int { return rows[0][1] + rows[1][1] + rows[len(rows)-1][1] },
		step: func(value int) string {
			cycle := value / 5
			return []string{
				fmt.Sprintf(`INSERT INTO %s VALUES (2, 1, %d)`, name, 2*cycle+1),
				fmt.Sprintf(`UPDATE %s SET owner = 2 WHERE id = 3`, name),
				fmt.Sprintf(`UPDATE %s SET n = n + 1 WHERE id = 1`, name),
				fmt.Sprintf(`UPDATE %s SET owner = 1, n = %d WHERE id = 3`, name, 2*cycle+2),
				fmt.Sprintf(`DELETE FROM %s WHERE id = 2`, name),
			}[value%5]
		},
	}
}

// joinCounter is a row and its owner, which only the result names. The writes take turns to update
// the owner and to give the row to the other one. The value is the higher of the two rows' numbers.
func joinCounter(name string, meanPause time.Duration) soakCounter {
	return soakCounter{
		meanPause: meanPause,
		setup: fmt.Sprintf(`
			CREATE TABLE %[1]s_owners (id int PRIMARY KEY, n int);
			CREATE TABLE %[1]s (id int PRIMARY KEY, owner int REFERENCES %[1]s_owners, n int);
			INSERT INTO %[1]s_owners VALUES (0, 0), (1, 0);
			INSERT INTO %[1]s VALUES (1, 0, 0)`, name),
		query: fmt.Sprintf(`SELECT x.owner, x.n, o.n FROM %[1]s x JOIN %[1]s_owners o ON o.id = x.owner WHERE x.id = 1`, name),
		value: func(rows [][]int) int { return slices.Max(rows[0][1:]) },
		step: func(value int) string {
			owner := value / 2 % 2
			if value%2 == 0 {
				return fmt.Sprintf(`UPDATE %s_owners SET n = %d WHERE id = %d`, name, value+1, owner)
			}
			return fmt.Sprintf(`UPDATE %s SET owner = %d, n = %d WHERE id = 1`, name, 1-owner, value+1)
		},
	}
}

// raise returns the statement that adds one to the counter when it has this value.
func (c soakCounter) raise(value int) string {
	if c.step == nil {
		return c.increment
	}
	return fmt.Sprint(c.step(value), " RETURNING ", value+1)
}

func (c soakCounter) read(p *harness.Pool) (int, error) {
	rows, err := p.Query(c.query)
	if err != nil {
		return 0, err
	}
	defer rows.Close()
	columns, err := rows.Columns()
	if err != nil {
		return 0, err
	}
	var result [][]int
	for rows.Next() {
		row, targets := make([]int, len(columns)), make([]any, len(columns))
		for i := range row {
			targets[i] = &row[i]
		}
		if err := rows.Scan(targets...); err != nil {
			return 0, err
		}
		result = append(result, row)
	}
	if err := rows.Err(); err != nil {
		return 0, err
	}
	return c.value(result), nil
}
