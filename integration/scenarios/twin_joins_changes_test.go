package scenarios

import (
	"fmt"
	"regexp"
	"strings"
)

// change returns the steps of one write or one short transaction on the connection.
func (g *writeGenerator) change(conn string) (steps []scenarioStep) {
	g.aim()
	var drafts []string
	switch roll := g.IntN(100); {
	case !g.theme.isFree() && g.chance(50):
		drafts = strings.Split(g.withIDs(g.vary(pick(g.dice, g.theme.writes...))), "; ")
	case g.aboutInserts && roll < 15:
		drafts = strings.Split(pick(g.dice, g.replace, g.writeTemplate)(), "; ")
	case roll < 76:
		drafts = append(drafts, g.write())
	case roll < 79:
		drafts = append(drafts, g.replace())
	case roll < 84:
		drafts = append(drafts, g.withWrite())
	case roll < 91:
		drafts = strings.Split(g.writeTemplate(), "; ")
	default:
		drafts = g.severalWrites()
	}
	for _, draft := range drafts {
		steps = append(steps, g.step(conn, draft))
	}
	if len(steps) == 1 && g.chance(95) {
		return steps
	}
	steps = append([]scenarioStep{{conn: conn, verb: "begin"}}, steps...)
	return append(steps, scenarioStep{conn: conn, verb: "commit"})
}

// step chooses how to send a write. Each way tells the cache differently how many rows it found.
func (g *writeGenerator) step(conn, draft string) scenarioStep {
	verb := pick(g.dice, "exec", "exec", "exec", "exec", "query", "query", "first", "open")
	command, _, _ := strings.Cut(draft, " ")
	canReturn := command == "INSERT" || command == "UPDATE" || command == "DELETE"
	if canReturn && !strings.Contains(draft, "RETURNING") && g.chance(30) {
		draft += pick(g.dice, " RETURNING 1", " RETURNING *")
	}
	statement := g.bind(draft)
	return scenarioStep{conn: conn, verb: verb, sql: statement.sql, args: statement.args}
}

// withWrite puts a write in WITH, where the count of rows says nothing about it.
func (g *writeGenerator) withWrite() string {
	g.relation = g.table.name
	inner := pick(g.dice, g.update, g.update, g.delete, g.insert, g.upsert)()
	g.aim()
	g.relation = g.table.name
	return fmt.Sprintf("WITH w AS (%s RETURNING 1) %s", inner, pick(g.dice,
		"SELECT count(*) FROM w", "SELECT 1 WHERE false", "DELETE FROM notes WHERE id = 0", g.update(), g.insert()))
}

func (g *writeGenerator) severalWrites() (drafts []string) {
	for range pick(g.dice, 2, 2, 3) {
		switch write := g.write(); pick(g.dice, "plain", "plain", "plain", "released", "undone") {
		case "plain":
			drafts = append(drafts, write)
		case "released":
			drafts = append(drafts, "SAVEPOINT s", write, "RELEASE s")
		case "undone":
			drafts = append(drafts, "SAVEPOINT s", write, "ROLLBACK TO s")
		}
		if g.chance(50) {
			g.aim()
		}
	}
	return drafts
}

func (g *writeGenerator) writeTemplate() string { return g.withIDs(pick(g.dice, writeTemplates...)) }

// In a template of a write, <user> is the id of a user and <new user> is a free one, and likewise for
// posts and notes. Each keeps its value throughout the template.
var idPattern = regexp.MustCompile(`<(new )?(user|post|note)>`)

func (g *writeGenerator) withIDs(template string) string {
	chosen := map[string]string{}
	return idPattern.ReplaceAllStringFunc(template, func(label string) string {
		if chosen[label] == "" {
			parts := idPattern.FindStringSubmatch(label)
			table := g.forum.table(parts[2] + "s")
			row := g.state.oldRow(g.dice, table)
			if parts[1] != "" {
				row = g.state.newRow(g.dice, table)
			}
			chosen[label] = domainNamed(parts[2]).blankFor(row["id"])
		}
		return chosen[label]
	})
}

// writeTemplates has the rare forms of writes. Statements that are joined by semicolons make a transaction.
var writeTemplates = []string{
	// A child arrives no later than its parent.
	"INSERT INTO posts (id, author) VALUES (<new post>, <new user>); INSERT INTO users (id) VALUES (<new user>)",
	"UPDATE posts SET author = <new user> WHERE id = <post>; INSERT INTO users (id, name) VALUES (<new user>, {text})",
	"WITH u AS (INSERT INTO users (id, favorite) VALUES (<new user>, <new post>)) INSERT INTO posts (id, author) VALUES (<new post>, <new user>)",
	"WITH u AS (INSERT INTO users (id) VALUES (<new user>) RETURNING id) INSERT INTO posts (id, author) SELECT <new post>, id FROM u",
	"WITH p AS (INSERT INTO posts (id, author) VALUES (<new post>, <user>)) INSERT INTO votes (post, voter) VALUES (<new post>, <user>)",
	"INSERT INTO posts (id, parent, author) VALUES (<new post>, <new post>, <user>)",
	"INSERT INTO users (id, boss) VALUES (<new user>, <new user>)",
	"INSERT INTO posts (id, parent) VALUES (5, 6), (6, 5)",

	// A key passes from one row to another.
	"DELETE FROM users WHERE id = <user>; INSERT INTO users (id, name, n) VALUES (<user>, {text}, {number})",
	"INSERT INTO posts (id, author, n) VALUES (<post>, <user>, 3); DELETE FROM posts WHERE id = <post> AND n < 3",
	"UPDATE users SET id = <new user> WHERE id = <user>; INSERT INTO users (id) VALUES (<user>)",
	"UPDATE posts SET id = <new post> WHERE id = <post>; UPDATE posts SET title = {text} WHERE id = <new post>",
	"UPDATE users SET id = 3 - id WHERE id IN (1, 2)",
	"UPDATE notes SET id = 7 - id WHERE id = <note>",
	"UPDATE posts SET id = author, author = id WHERE id = <post>",
	"INSERT INTO users (id, name) VALUES (<new user>, {text}) ON CONFLICT (name) DO UPDATE SET id = excluded.id",
	"INSERT INTO posts (id, author) VALUES (<post>, <user>) ON CONFLICT ON CONSTRAINT posts_pkey DO UPDATE SET author = excluded.author",
	"INSERT INTO posts (id, n) VALUES (<post>, 1), (<new post>, 2) ON CONFLICT (id) DO UPDATE SET id = 7 - posts.id",

	// The pins are another table's, or the values come from a query.
	"UPDATE posts SET n = (posts.n + 1) % 4 FROM posts child WHERE child.parent = posts.id AND child.id = <post>",
	"UPDATE votes SET n = (votes.n + 1) % 4 FROM posts WHERE id = <post> AND voter = author",
	"UPDATE posts users SET title = {text} FROM users posts WHERE posts.id = <user> AND users.author = posts.id",
	"UPDATE posts p SET kind = u.kind FROM users u LEFT JOIN votes v ON v.voter = u.id AND u.id = <user> WHERE p.author = u.id",
	"UPDATE posts SET author = v.author FROM (VALUES (<post>::int, <user>::int)) v (id, author) WHERE posts.id = v.id",
	"UPDATE posts SET (author, n) = (SELECT min(id), min(n) FROM users WHERE id = <user>) WHERE id = <post>",
	"UPDATE posts SET hidden = NOT hidden WHERE id = (SELECT max(id) FROM posts WHERE author = <user>)",
	"DELETE FROM notes WHERE id IN (SELECT post FROM notes WHERE id = <note>)",
	"DELETE FROM votes WHERE (post, voter) IN ((<post>, <user>), ({post}, {user}))",
	"UPDATE notes SET (post, voter) = (SELECT post, voter FROM votes ORDER BY n, 1, 2 LIMIT 1) WHERE id = <note>",
	"INSERT INTO votes (post, voter) SELECT <post>::int, <user>::int UNION ALL SELECT {post}, {user} ON CONFLICT DO NOTHING",
	"INSERT INTO votes (voter, post) SELECT * FROM (SELECT <user>::int AS post, <post>::int AS voter) s ON CONFLICT DO NOTHING",
	"INSERT INTO votes (post, voter) SELECT <post>, unnest({user[]}::int[]) ON CONFLICT DO NOTHING",
	"INSERT INTO notes DEFAULT VALUES",
	"WITH moved AS (DELETE FROM notes WHERE id = <note> RETURNING *) INSERT INTO notes (id, post, voter) SELECT <new note>, post, voter FROM moved",
	"MERGE INTO posts p USING users u ON p.author = u.id AND u.id = <user> WHEN MATCHED THEN UPDATE SET n = (p.n + 1) % 4",
	"MERGE INTO notes x USING posts p ON x.id = p.id AND p.id = <post> WHEN NOT MATCHED AND p.n = {number} THEN INSERT (id) VALUES (p.id)",

	// A function writes, though the statement reports no rows.
	"UPDATE notes SET n = 0 WHERE id = (SELECT touch(<post>)) + 10",
	"DELETE FROM votes WHERE touch(<post>) < 0 AND post = <post>",
	"INSERT INTO users (id, n) VALUES (<user>, touch(<post>) % 4) ON CONFLICT DO NOTHING",
	"SELECT touch(<post>)",
}
