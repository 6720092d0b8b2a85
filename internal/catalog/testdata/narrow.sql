-- The schema for the tests of columns and rows.

CREATE TYPE mood AS ENUM ('good', 'bad');
CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE TABLE people (dropped int, id int PRIMARY KEY, email varchar(50) UNIQUE, name text, mood mood, active boolean NOT NULL);
ALTER TABLE people DROP dropped;
CREATE TABLE posts (id int PRIMARY KEY, author int NOT NULL REFERENCES people ON DELETE CASCADE, title text NOT NULL, gone date);
CREATE TABLE notes (id int PRIMARY KEY, post int REFERENCES posts ON DELETE SET NULL, editor int DEFAULT 1 REFERENCES people);

-- Keys that promise less than they seem to
CREATE TABLE weak (a int UNIQUE DEFERRABLE, b int, c int, d text COLLATE loose UNIQUE, e text, f numeric UNIQUE);
CREATE UNIQUE INDEX ON weak (b) WHERE c > 0;
CREATE UNIQUE INDEX ON weak (c, (b + 1));
CREATE UNIQUE INDEX ON weak (e COLLATE loose);
CREATE TABLE covering (a int, b int, UNIQUE (a) INCLUDE (b));
CREATE TABLE deferring (author int REFERENCES people DEFERRABLE);
CREATE TABLE unvalidated (author int);
ALTER TABLE unvalidated ADD FOREIGN KEY (author) REFERENCES people NOT VALID;
CREATE TABLE owners (id int PRIMARY KEY);
CREATE TABLE unchecked (owner int REFERENCES owners);
ALTER TABLE unchecked DISABLE TRIGGER ALL;
CREATE TABLE boxes (id int PRIMARY KEY);
CREATE TABLE clinging (box int REFERENCES boxes ON DELETE CASCADE);
CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RETURN NULL; END$$;
CREATE TRIGGER g BEFORE DELETE ON clinging FOR EACH ROW EXECUTE FUNCTION refuse();

-- Views
CREATE VIEW live (number, heading, writer) AS SELECT id, title, author FROM posts WHERE gone IS NULL;
CREATE VIEW bylines AS SELECT l.number, p.name, writer FROM live l JOIN people p ON p.id = l.writer WHERE active AND email = 'a';
CREATE VIEW merged AS SELECT id, title FROM posts FULL JOIN notes USING (id);
CREATE VIEW counted AS SELECT id, name, (SELECT count(*) FROM posts WHERE author = p.id) n FROM people p;
CREATE VIEW totals AS SELECT author, count(*) FROM posts GROUP BY author HAVING max(id) > 1;
CREATE VIEW newest AS SELECT id, author FROM posts ORDER BY gone LIMIT 3;
CREATE VIEW ranked AS SELECT id, rank() OVER (PARTITION BY author) FROM posts;
CREATE VIEW firsts AS SELECT DISTINCT ON (title) id FROM posts;
CREATE VIEW ids AS WITH x AS (SELECT id FROM posts) TABLE x UNION ALL SELECT post FROM notes;
CREATE VIEW noted AS SELECT id, to_json(p) FROM posts p WHERE id IN (SELECT post FROM notes);

-- Partitions and inheritance, with other orders of columns than their parents'
CREATE TABLE events (id int NOT NULL, kind int NOT NULL, note text NOT NULL, PRIMARY KEY (id, kind)) PARTITION BY LIST (kind);
CREATE TABLE events_1 (note text NOT NULL, kind int NOT NULL, id int NOT NULL);
ALTER TABLE events ATTACH PARTITION events_1 FOR VALUES IN (1);
CREATE TABLE sieved (id int NOT NULL, kind int NOT NULL) PARTITION BY LIST (kind);
CREATE TABLE sieved_1 PARTITION OF sieved FOR VALUES IN (1);
CREATE TRIGGER g BEFORE INSERT ON sieved_1 FOR EACH ROW EXECUTE FUNCTION refuse();
CREATE TABLE animals (id int PRIMARY KEY, name text NOT NULL);
CREATE TABLE cats () INHERITS (animals);

-- What changes a row besides the statement
CREATE TABLE sums (id int PRIMARY KEY, a int NOT NULL, b int NOT NULL, twice int NOT NULL GENERATED ALWAYS AS (2 * a) STORED);
CREATE TABLE touched (id int PRIMARY KEY, n int NOT NULL, at date NOT NULL);
CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.at := now(); RETURN NEW; END$$;
CREATE TRIGGER g BEFORE UPDATE ON touched FOR EACH ROW EXECUTE FUNCTION touch();
CREATE TABLE renumbered (id int PRIMARY KEY, n int NOT NULL);
CREATE FUNCTION renumber() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW.id := NEW.id + 1; RETURN NEW; END$$;
CREATE TRIGGER g BEFORE INSERT ON renumbered FOR EACH ROW EXECUTE FUNCTION renumber();
CREATE TABLE undone (id int PRIMARY KEY, n int NOT NULL);
CREATE FUNCTION undo() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN RETURN OLD; END$$;
CREATE TRIGGER g BEFORE UPDATE ON undone FOR EACH ROW EXECUTE FUNCTION undo();
CREATE TABLE replaced (id int PRIMARY KEY, n int NOT NULL);
CREATE FUNCTION replace_row() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN NEW := ROW(1, 1); RETURN NEW; END$$;
CREATE TRIGGER g BEFORE UPDATE ON replaced FOR EACH ROW EXECUTE FUNCTION replace_row();

CREATE TABLE audit (line text NOT NULL);
CREATE FUNCTION log_change() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO audit VALUES ('x'); RETURN NEW; END$$;
CREATE FUNCTION add_line() RETURNS int LANGUAGE sql AS $$INSERT INTO audit VALUES ('x') RETURNING 1$$;
CREATE TABLE audited (id int NOT NULL);
CREATE TRIGGER after_row AFTER INSERT ON audited FOR EACH ROW EXECUTE FUNCTION log_change();
CREATE TRIGGER before_row BEFORE UPDATE ON audited FOR EACH ROW EXECUTE FUNCTION log_change();
CREATE TRIGGER after_statement AFTER DELETE ON audited EXECUTE FUNCTION log_change();
CREATE TABLE ruled (id int PRIMARY KEY);
CREATE RULE r AS ON DELETE TO ruled DO ALSO INSERT INTO audit VALUES ('x');

CREATE TABLE guarded (id int NOT NULL, owner name, body text);
ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
CREATE POLICY p ON guarded USING (owner = current_user OR EXISTS (SELECT FROM audit));
