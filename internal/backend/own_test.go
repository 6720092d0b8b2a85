package backend

import (
	"context"
	"database/sql/driver"
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestConnectLeavesAStuckDriverBehindAndClosesWhatItMakes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, gate, late := time.Now(), make(chan struct{}), new(fakeConn)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		conn, err := Connect(ctx, connectorFunc(func() (driver.Conn, error) {
			<-gate
			return late, nil
		}))
		dbtest.ErrorIs(t, err, context.DeadlineExceeded)
		dbtest.Equal(t, "the connection", conn, nil)
		dbtest.Equal(t, "the wait", time.Since(began), time.Second+grace)

		close(gate)
		synctest.Wait()
		dbtest.Equal(t, "closes", late.closes.Load(), 1)
	})
}

func TestUseClosesTheConnectionOnlyAfterAnError(t *testing.T) {
	for name, test := range map[string]struct {
		lookups func() error
		err     string
		closes  int32
	}{
		"success":  {func() error { return nil }, "<nil>", 0},
		"an error": {func() error { return io.EOF }, "EOF", 1},
		"a panic":  {func() error { panic("bug") }, "the driver or one of its hooks panicked: bug", 1},
		"success just after the deadline": {func() error {
			time.Sleep(time.Second + grace/2)
			return nil
		}, "<nil>", 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			conn := new(fakeConn)
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			dbtest.Equal(t, name+": the error", fmt.Sprint(Use(ctx, conn, test.lookups)), test.err)
			dbtest.Equal(t, name+": closes", conn.closes.Load(), test.closes)
		})
	}
}
