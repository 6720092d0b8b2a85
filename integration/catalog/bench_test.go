package catalog

import (
	"fmt"
	"testing"

	"github.com/querycache/querycache/integration/harness"
)

// largeSchema makes tables as an application has them: each with a sequence, two
// indexes, a foreign key and a trigger, and a view and a function on every tenth.
// It commits as it goes, to stay within the server's table of locks.
const largeSchema = `
	DO $do$BEGIN
		CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.updated_at := now(); RETURN NEW; END$$;
		FOR i IN 0..%d - 1 LOOP
			EXECUTE replace(replace($$
				CREATE TABLE table_THIS (
					id bigserial PRIMARY KEY,
					parent_id bigint REFERENCES table_PARENT ON DELETE CASCADE,
					name text UNIQUE,
					updated_at timestamptz DEFAULT now());
				CREATE TRIGGER touch BEFORE UPDATE ON table_THIS FOR EACH ROW EXECUTE FUNCTION touch()
			$$, 'THIS', i::text), 'PARENT', (i / 10 * 10)::text);
			IF mod(i, 10) = 9 THEN
				EXECUTE replace($$
					CREATE VIEW view_THIS AS SELECT id, name FROM table_THIS WHERE parent_id IS NOT NULL;
					CREATE FUNCTION count_THIS() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM view_THIS'
				$$, 'THIS', i::text);
				COMMIT;
			END IF;
		END LOOP;
	END$do$`

// BenchmarkFirstQuery measures how long the first query through a new cache
// waits: for its connection, for the catalog, and for its own answer.
func BenchmarkFirstQuery(b *testing.B) {
	for _, tables := range []int{500, 5000} {
		b.Run(fmt.Sprint(tables, " tables"), func(b *testing.B) {
			d := harness.NewDatabase(b, fmt.Sprintf(largeSchema, tables), "VACUUM ANALYZE")
			for b.Loop() {
				scope := &harness.CleanupScope{TB: b}
				first := harness.OpenPool(scope, d.DSN(), harness.NewCache(scope, harness.CacheAll())).Probe(b, "SELECT count_9()")
				first.Misses("0")

				b.StopTimer()
				first.Hits("0") // so the first query did wait for the catalog
				scope.Close()
				b.StartTimer()
			}
		})
	}
}
