-- The schema that most tests resolve their statements against.

-- Keys
CREATE TABLE users (id int PRIMARY KEY, email text UNIQUE, name text, born date, wakes time);
CREATE TABLE notes (body text);
CREATE TABLE visits (gone int, user_id int, token uuid, at timestamptz);
ALTER TABLE visits DROP gone;
CREATE INDEX ON visits (user_id);
CREATE INDEX ON visits (token);
CREATE INDEX ON visits (at);
CREATE TABLE seats (id int UNIQUE DEFERRABLE);
CREATE TABLE doubled (id int PRIMARY KEY, twice int GENERATED ALWAYS AS (id * 2) STORED UNIQUE, n int);

-- Views
CREATE VIEW named_users AS SELECT id, name FROM users WHERE name IS NOT NULL;
CREATE VIEW noted_users AS SELECT id FROM named_users WHERE name IN (SELECT body FROM notes);
CREATE VIEW young_users AS SELECT id FROM users WHERE born > current_date;
CREATE MATERIALIZED VIEW user_count AS SELECT count(*) FROM users;
CREATE TABLE popular (id int);
DO $$BEGIN FOR i IN 1..16 LOOP EXECUTE format('CREATE VIEW popular_%s AS TABLE popular', i); END LOOP; END$$;

-- Partitions and inheritance
CREATE TABLE events (id int, kind int) PARTITION BY LIST (kind);
CREATE INDEX ON events (id);
CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1);
CREATE TABLE events_2 PARTITION OF events FOR VALUES IN (2);
CREATE TABLE animals (id int PRIMARY KEY);
CREATE TABLE cats () INHERITS (animals);

-- Foreign keys
CREATE TABLE teams (id int PRIMARY KEY, name text);
CREATE TABLE members (id int PRIMARY KEY, team int REFERENCES teams ON DELETE CASCADE);
CREATE TABLE badges (member int REFERENCES members ON DELETE SET NULL);
CREATE TABLE logos (team int REFERENCES teams ON UPDATE CASCADE);
CREATE TABLE contracts (team int REFERENCES teams);

-- Triggers and rules
CREATE TABLE audit (line text);
CREATE FUNCTION log_change() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO audit VALUES (TG_OP); RETURN NULL; END$$;
CREATE TABLE audited (id int);
CREATE TRIGGER g AFTER UPDATE OR TRUNCATE ON audited EXECUTE FUNCTION log_change();
CREATE TRIGGER off AFTER DELETE ON audited EXECUTE FUNCTION log_change();
ALTER TABLE audited DISABLE TRIGGER off;
CREATE TRIGGER g AFTER DELETE ON events_2 FOR EACH ROW EXECUTE FUNCTION log_change();
CREATE TABLE deferred (id int);
CREATE CONSTRAINT TRIGGER g AFTER INSERT ON deferred DEFERRABLE FOR EACH ROW EXECUTE FUNCTION log_change();
CREATE VIEW inbox AS TABLE notes;
CREATE TRIGGER g INSTEAD OF INSERT ON inbox FOR EACH ROW EXECUTE FUNCTION log_change();

CREATE TABLE batches (id int);
CREATE FUNCTION log_batch() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO audit SELECT id FROM added; RETURN NULL; END$$;
CREATE TRIGGER g AFTER INSERT ON batches REFERENCING NEW TABLE AS added EXECUTE FUNCTION log_batch();

CREATE TABLE ping (n int);
CREATE TABLE pong (n int);
CREATE FUNCTION hit_ping() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE ping SET n = 1; RETURN NULL; END$$;
CREATE FUNCTION hit_pong() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE pong SET n = 1; RETURN NULL; END$$;
CREATE TRIGGER g AFTER UPDATE ON ping EXECUTE FUNCTION hit_pong();
CREATE TRIGGER g AFTER UPDATE ON pong EXECUTE FUNCTION hit_ping();

CREATE TABLE touched (id int PRIMARY KEY, at timestamptz);
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.at := now(); RETURN NEW; END$$;
CREATE TRIGGER g BEFORE INSERT OR UPDATE ON touched FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TRIGGER h BEFORE UPDATE ON touched FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger();
CREATE TABLE renumbered (id int PRIMARY KEY, n int);
CREATE FUNCTION renumber() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.id := NEW.id + 1; RETURN NEW; END$$;
CREATE TRIGGER g BEFORE INSERT OR UPDATE ON renumbered FOR EACH ROW EXECUTE FUNCTION renumber();
CREATE TABLE replaced (id int PRIMARY KEY, n int);
CREATE FUNCTION replace_row() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW := ROW(1, 1); RETURN NEW; END$$;
CREATE TRIGGER g BEFORE UPDATE ON replaced FOR EACH ROW EXECUTE FUNCTION replace_row();

CREATE TABLE ruled (id int);
CREATE RULE r AS ON DELETE TO ruled DO ALSO INSERT INTO audit VALUES ('deleted');

-- Functions
CREATE FUNCTION count_notes() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM notes';
CREATE FUNCTION add_note() RETURNS int LANGUAGE sql AS $$INSERT INTO notes VALUES ('') RETURNING 1$$;
CREATE VIEW noting AS SELECT add_note();
CREATE MATERIALIZED VIEW noted_once AS SELECT add_note() WITH NO DATA;
CREATE FUNCTION countdown(n int) RETURNS bigint STABLE LANGUAGE plpgsql AS $$BEGIN IF n = 0 THEN RETURN count_notes(); END IF; RETURN countdown(n - 1); END$$;
CREATE FUNCTION dynamic() RETURNS void LANGUAGE plpgsql AS $$BEGIN EXECUTE 'TABLE notes'; END$$;
CREATE FUNCTION not_immutable() RETURNS bigint IMMUTABLE LANGUAGE sql AS 'SELECT count(*) FROM notes';
CREATE FUNCTION plain_volatile() RETURNS int LANGUAGE sql AS 'SELECT 1';
CREATE FUNCTION with_default(n bigint DEFAULT count_notes()) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT n';
CREATE FUNCTION note_count(users) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM notes';
CREATE FUNCTION pick(int) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM notes';
CREATE FUNCTION pick(text) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM teams';
CREATE FUNCTION add_notes(bigint, int) RETURNS bigint STABLE LANGUAGE sql AS 'SELECT $1 + count_notes()';
CREATE AGGREGATE noted_sum(int) (SFUNC = add_notes, STYPE = bigint);
CREATE OPERATOR ### (FUNCTION = add_notes, LEFTARG = bigint, RIGHTARG = int);
CREATE FUNCTION copies_type() RETURNS int STABLE LANGUAGE plpgsql AS $$DECLARE n users.id%TYPE; BEGIN RETURN n; END$$;
CREATE FUNCTION as_tenant() RETURNS int STABLE SET app.tenant = '1' LANGUAGE sql AS 'SELECT 1';
CREATE FUNCTION in_utc() RETURNS int STABLE SET timezone = 'UTC' LANGUAGE sql AS 'SELECT 1';
CREATE FUNCTION launch() RETURNS timestamptz STABLE LANGUAGE plpgsql AS $$BEGIN RETURN '2024-03-01'; END$$;
CREATE FUNCTION set_tenant() RETURNS text LANGUAGE sql AS $$SELECT set_config('app.tenant', '1', false)$$;
CREATE PROCEDURE clear_notes() LANGUAGE sql AS 'DELETE FROM notes';
-- These three have no body that could be read.
CREATE FUNCTION compiled_volatile(int) RETURNS int VOLATILE LANGUAGE internal AS 'int4abs';
CREATE FUNCTION compiled_stable(int) RETURNS int STABLE LANGUAGE internal AS 'int4abs';
CREATE FUNCTION compiled_immutable(int) RETURNS int IMMUTABLE LANGUAGE internal AS 'int4abs';

-- Defaults, types and policies
CREATE TABLE defaulted (id int DEFAULT add_note());
CREATE DOMAIN note_number AS int CHECK (VALUE <= count_notes());
CREATE TABLE bookmarks (note note_number);
CREATE TYPE mood AS ENUM ('calm');
CREATE FUNCTION same_mood(mood, mood) RETURNS bool STABLE LANGUAGE sql AS 'SELECT count_notes() > 0';
CREATE OPERATOR = (FUNCTION = same_mood, LEFTARG = mood, RIGHTARG = mood);
CREATE FUNCTION to_mood(int) RETURNS mood STABLE LANGUAGE sql AS $$SELECT 'calm'::mood FROM teams$$;
CREATE CAST (int AS mood) WITH FUNCTION to_mood(int);
CREATE TABLE diary (mood mood);
CREATE TABLE secrets (team int);
ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
CREATE POLICY p ON secrets USING (team IN (SELECT id FROM teams WHERE name = current_setting('app.team')));

-- Relations that change without a write
CREATE SEQUENCE counter;
CREATE FOREIGN DATA WRAPPER nowhere;
CREATE SERVER nowhere FOREIGN DATA WRAPPER nowhere;
CREATE FOREIGN TABLE remote (id int) SERVER nowhere;

-- Names in two schemas
CREATE SCHEMA sales;
CREATE TABLE orders (id int);
CREATE TABLE sales.orders (id int);
CREATE TABLE sales.audit (line text);
CREATE FUNCTION total() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM notes';
CREATE FUNCTION sales.total() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM teams';
CREATE FUNCTION callers_orders() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM orders';
CREATE FUNCTION sales_orders() RETURNS bigint STABLE SET search_path = sales LANGUAGE sql AS 'SELECT count(*) FROM orders';
CREATE FUNCTION owners_orders() RETURNS bigint STABLE SECURITY DEFINER LANGUAGE sql AS 'SELECT count(*) FROM orders';
