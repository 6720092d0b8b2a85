package scenarios

import (
	"fmt"
	"regexp"
	"slices"
)

// A theme makes a round dwell on one family of cases. Most stale answers need a certain schema, query
// and write all at once, and anything else that invalidates the entry hides them. So a theme has a bare
// schema, and a few kinds of query that all meet every write. With the zero theme, all is left to chance.
type theme struct {
	// storage says how some tables are stored, in the words of forumTable.create. The rest are plain.
	storage map[string]string
	// generatesScore makes score a generated column in every table.
	generatesScore bool
	// addSchema adds what the tables have besides their primary keys. It may be nil.
	addSchema func(*forum)
	// aboutInserts is as in forum.
	aboutInserts bool
	// Most of the round's queries come from these templates, and about half of its writes.
	queries, writes []string
}

func (th theme) isFree() bool { return len(th.queries) == 0 }

// themeOf gives the themes in turn, so that a run of a dozen rounds is sure to have them all. A third
// of the rounds are free, since only those can find what nobody has thought of. The first two are
// among them, because a default run has no others.
func themeOf(seed uint64) theme {
	var free theme
	cycle := []theme{
		free, free, free, pagingTheme, mergingTheme, outerJoinTheme,
		uniqueKeyTheme, foreignKeyTheme, laxKeyTheme, triggerTheme, hiddenColumnTheme, free,
	}
	return cycle[seed%uint64(len(cycle))]
}

// variations has what a word such as @order may stand for in a template. Each mention is drawn anew.
var variations = map[string][]string{
	// These name the columns of posts.
	"@shown": {"id", "id", "id, title", "id, author", "id, kind"},
	"@order": {"n, id", "n, id", "n DESC, id", "n, id DESC", "score, id", "id"},
	"@group": {"kind", "kind", "author", "hidden"},
	"@pin":   {"id = {post}", "id IN ({post}, {post})", "id = ANY({post[]})", "kind = {kind}", "author = {user}"},
	// A range is no pin, and leaves about half of the rows just outside the result.
	"@range": {"n > 0", "n > 1", "n < 2", "kind <> {kind}", "id % 2 = 0"},
	"@where": {"", "", "", "WHERE @range", "WHERE kind = {kind}"},
	// This many rows are some of a table, and seldom all or none.
	"@few": {"{limit=1}", "{limit=2}", "{limit=2}"},

	"@setop":   {"UNION", "INTERSECT", "EXCEPT", "INTERSECT ALL", "EXCEPT ALL"},
	"@count":   {"count(*) = 1", "count(*) = 1", "count(*) > 1", "count(*) < 2"},
	"@cascade": {"CASCADE", "SET NULL"},
}

var variationPattern = regexp.MustCompile(`@[a-z]+`)

// vary returns one of the drafts that a template stands for.
func (d dice) vary(template string) string {
	return variationPattern.ReplaceAllStringFunc(template, func(word string) string { return d.vary(pick(d, variations[word]...)) })
}

// addVaried adds one of the statements that each template stands for.
func (f *forum) addVaried(templates ...string) {
	for _, template := range templates {
		f.add(f.withLiterals(f.vary(template)))
	}
}

// postWrites each change one post, and tell the cache exactly which. A vaguer write would invalidate
// the entry anyway.
var postWrites = []string{
	"UPDATE posts SET n = {number} WHERE id = <post>",
	"UPDATE posts SET n = (n + 2) % 4 WHERE id = <post>",
	"UPDATE posts SET kind = {kind} WHERE id = <post>",
	"DELETE FROM posts WHERE id = <post>",
	"INSERT INTO posts (id, author, kind, n) VALUES (<new post>, <user>, {kind}, {number})",
}

// In pagingTheme, a row that is not in the result decides which rows are, by its place in some order.
var pagingTheme = theme{
	queries: []string{
		"ordered: SELECT @shown FROM posts @where ORDER BY @order LIMIT @few",
		"ordered: SELECT @shown FROM posts @where ORDER BY @order OFFSET @few",
		"ordered: SELECT @shown FROM posts @where ORDER BY @order LIMIT {limit} OFFSET @few",
		"SELECT DISTINCT ON (kind) @shown FROM posts ORDER BY kind, @order",
		"SELECT @shown FROM (SELECT * FROM posts ORDER BY @order LIMIT @few) s WHERE @pin",
		"SELECT @shown FROM (SELECT * FROM posts ORDER BY @order LIMIT @few) s WHERE @range",
		"ordered: SELECT @shown FROM (SELECT * FROM posts ORDER BY @order LIMIT 2) s ORDER BY @order LIMIT 1",
		"SELECT @shown FROM (SELECT * FROM posts ORDER BY @order OFFSET @few) s WHERE @pin",
		"SELECT @shown FROM (SELECT DISTINCT ON (kind) * FROM posts ORDER BY kind, @order) s WHERE @pin",
		"SELECT @shown FROM (SELECT DISTINCT ON (hidden) * FROM posts ORDER BY hidden, @order) s WHERE id IN ({post}, {post}, {post})",
		"SELECT @shown FROM (SELECT DISTINCT ON (kind) * FROM posts ORDER BY kind, @order) s WHERE @range",
		"SELECT id, place FROM (SELECT *, row_number() OVER (ORDER BY @order) AS place FROM posts) s WHERE @pin",
		"SELECT id, peers FROM (SELECT *, count(*) OVER (PARTITION BY @group) AS peers FROM posts) s WHERE @range",
	},
	writes: postWrites,
}

// In mergingTheme, rows are merged, cancelled or multiplied by values that the result need not show.
var mergingTheme = theme{
	addSchema: func(f *forum) { f.add("CREATE INDEX ON posts (author)") },
	queries: []string{
		"SELECT count(*) FROM (SELECT DISTINCT n FROM posts @where) s",
		"SELECT author FROM (SELECT DISTINCT author, kind FROM posts @where) s",
		"SELECT author FROM (SELECT DISTINCT author, n FROM posts) s GROUP BY author HAVING @count",
		"SELECT count(*) FROM (SELECT n FROM posts @where @setop SELECT n FROM users) s",
		"SELECT id FROM (SELECT id, kind FROM users @setop SELECT id, kind FROM posts) s",
		"SELECT id FROM users EXCEPT SELECT id FROM posts @where",
		"SELECT id FROM users @setop SELECT author FROM posts @where",
		"SELECT @shown, generate_series(@few, n) FROM posts",
		"SELECT author FROM posts @where GROUP BY author HAVING @count",
		"SELECT * FROM (SELECT author, sum(n) FROM posts GROUP BY ROLLUP (author)) s WHERE author IS NULL",
		"ordered: SELECT * FROM (SELECT id, sum(n) FROM posts GROUP BY GROUPING SETS (id, ())) s ORDER BY id DESC LIMIT @few",
		// UNION would compare the rows, and so select by parent whether or not the query is recursive.
		"WITH RECURSIVE r AS (SELECT id, parent, 0 AS depth FROM posts WHERE @pin UNION ALL " +
			"SELECT p.id, p.parent, depth + 1 FROM posts p JOIN r ON p.id = r.parent WHERE depth < 2) SELECT id FROM r",
		"WITH RECURSIVE r AS (SELECT id FROM posts WHERE @range UNION SELECT p.id FROM posts p JOIN r ON p.parent = r.id) SELECT id FROM r WHERE id = ANY({post[]})",
	},
	writes: slices.Concat(postWrites, []string{
		"UPDATE posts SET parent = {post} WHERE id = <post>",
		"UPDATE posts SET n = {number} WHERE author = <user>",
	}),
}

// In outerJoinTheme, a user's posts decide whether the user is in the result, or only seem to.
var outerJoinTheme = theme{
	addSchema: func(f *forum) { f.add("CREATE INDEX ON posts (author)") },
	queries: []string{
		"SELECT u.id FROM users u LEFT JOIN posts p ON p.author = u.id WHERE p.author IS NULL",
		"SELECT u.id FROM users u LEFT JOIN posts p ON p.author = u.id WHERE coalesce(p.n, 0) < 2",
		"SELECT id FROM (SELECT u.id, p.author FROM users u LEFT JOIN posts p ON p.author = u.id) s WHERE author IS NULL",
		"SELECT u.id, p.id FROM users u FULL JOIN posts p ON p.author = u.id WHERE p.id IS NULL",
		"SELECT u.id, p.id FROM users u FULL JOIN posts p ON p.author = u.id AND p.kind = {kind}",
		"SELECT p.id, u.n FROM posts p LEFT JOIN users u ON u.id = p.author AND p.kind = {kind}",
		"ordered: SELECT u.id FROM users u LEFT JOIN posts p ON p.author = u.id ORDER BY u.id OFFSET @few",
		"SELECT u.id FROM users u LEFT JOIN posts p ON p.author = u.id GROUP BY u.id HAVING @count",
		"SELECT u.id FROM users u JOIN posts p ON p.author = u.id GROUP BY u.id HAVING @count",
		"SELECT u.id, p.id FROM users u JOIN (SELECT * FROM posts @where) p ON p.author = u.id",
		"SELECT id FROM users u WHERE NOT EXISTS (SELECT FROM posts WHERE author = u.id)",
		"SELECT id FROM users u WHERE EXISTS (SELECT FROM posts WHERE author = u.id AND @range)",
		"SELECT id, (SELECT count(*) FROM users u WHERE u.id = p.author AND p.kind = {kind}) FROM posts p",
	},
	writes: []string{
		"INSERT INTO posts (id, author, kind, n) VALUES (<new post>, <user>, {kind}, {number})",
		"DELETE FROM posts WHERE author = <user> AND @range",
		"DELETE FROM posts WHERE id = <post> RETURNING author",
		"UPDATE posts SET n = {number} WHERE author = <user>",
	},
}

// In uniqueKeyTheme, a result has found some of the rows that it asks for, and an insert brings another.
var uniqueKeyTheme = theme{
	aboutInserts: true,
	queries: []string{
		"SELECT @shown FROM posts WHERE @pin",
		"SELECT @shown FROM posts WHERE id IN ({post}, {post}, {post})",
		"SELECT count(*) FROM posts WHERE id = {post}",
		"SELECT id FROM posts WHERE id = {post} GROUP BY ROLLUP (id)",
		"SELECT u.id, p.id FROM users u LEFT JOIN posts p ON p.id = {post}",
		"SELECT u.id, (SELECT n FROM posts WHERE id = {post}) FROM users u",
		"SELECT id FROM posts WHERE id = {post} UNION ALL SELECT id FROM users WHERE id = {user}",
		"SELECT p.id, u.id FROM posts p, users u WHERE p.id IN ({post}, {post})",
		"SELECT id, generate_series(1, 2) FROM posts WHERE id = ANY({post[]})",
		"SELECT voter, n FROM votes WHERE post = {post}",
	},
	writes: []string{
		"INSERT INTO posts (id, author, kind) VALUES (<new post>, <user>, {kind})",
		"DELETE FROM posts WHERE id = <post>",
	},
}

// referringQueries reach users along a foreign key. A filter leaves out some who are referred to.
var referringQueries = []string{
	"SELECT p.id, u.id FROM posts p JOIN (SELECT * FROM users @where) u ON u.id = p.author",
	"SELECT p.id, p.author FROM posts p JOIN users u ON u.id = p.author WHERE u.kind = {kind}",
	"SELECT p.id, p.author FROM posts p JOIN users u ON u.id = p.author WHERE u.n < 2",
	"SELECT v.post, u.id, u.n FROM votes v JOIN users u ON u.id = v.voter",
}

// In foreignKeyTheme, the keys hold after every statement, and yet a new row may be referred to at once.
var foreignKeyTheme = theme{
	aboutInserts: true,
	addSchema: func(f *forum) {
		f.addVaried(
			"ALTER TABLE posts ADD FOREIGN KEY (author) REFERENCES users",
			"ALTER TABLE posts ADD FOREIGN KEY (parent) REFERENCES posts ON DELETE @cascade",
			"ALTER TABLE votes ADD FOREIGN KEY (voter) REFERENCES users ON DELETE CASCADE")
	},
	queries: slices.Concat(referringQueries, []string{
		"SELECT @shown FROM posts WHERE id = parent",
		"SELECT c.id, p.id FROM posts c JOIN posts p ON p.id = c.parent AND c.id = p.parent",
		"SELECT c.id, p.id FROM posts c JOIN posts p ON p.id = c.parent",
	}),
	writes: []string{
		"INSERT INTO posts (id, parent, author) VALUES (<new post>, <new post>, <user>)",
		"DELETE FROM posts WHERE id = <post>",
		"UPDATE users SET kind = {kind}, n = {number} WHERE id = <user>",
		"WITH freed AS (DELETE FROM users WHERE id = <user> RETURNING 1) INSERT INTO users (id, kind, n) SELECT <user>, {kind}, {number} FROM freed",
	},
}

// In laxKeyTheme, each key lets in a row that a strict one would refuse.
var laxKeyTheme = theme{
	storage:      map[string]string{"notes": "inherited"},
	aboutInserts: true,
	addSchema: func(f *forum) {
		f.orphan(f.table("votes"), "voter")
		f.addVaried(
			"ALTER TABLE votes ADD FOREIGN KEY (voter) REFERENCES users ON DELETE CASCADE NOT VALID",
			"ALTER TABLE posts ADD FOREIGN KEY (author) REFERENCES users DEFERRABLE INITIALLY DEFERRED",
			"CREATE INDEX ON posts (author)",
			"CREATE UNIQUE INDEX ON posts (title) WHERE n < 2")
	},
	queries: slices.Concat(referringQueries, []string{
		"SELECT id, n FROM notes WHERE id = {note}",
		"SELECT id, kind FROM notes WHERE id IN ({note}, {note})",
		"SELECT @shown FROM posts WHERE author = {user}",
		"SELECT @shown FROM posts WHERE title = {text}",
	}),
	writes: []string{
		"INSERT INTO notes_1 (id, kind, n) VALUES (<note>, {kind}, {number})",
		"DELETE FROM notes_1 WHERE id = <note>",
		"INSERT INTO posts (id, author, title, n) VALUES (<new post>, <user>, {text}, {number})",
		"DELETE FROM posts WHERE id = <post>",
		"DELETE FROM users WHERE id = <user>; INSERT INTO users (id, kind, n) VALUES (<user>, {kind}, {number})",
	},
}

// In triggerTheme, a write leaves other values than it names, or leaves them in another row.
var triggerTheme = theme{
	addSchema: func(f *forum) {
		// Triggers fire in the order of their names, so the second changes the row that the first has restored.
		f.addVaried(
			rowTrigger("a_undo", "BEFORE UPDATE", "posts", "IF NEW.kind <> OLD.kind AND OLD.id % 3 > 0 THEN RETURN OLD; END IF; RETURN NEW"),
			rowTrigger("b_count", "BEFORE UPDATE", "posts", fmt.Sprintf("NEW.n := (NEW.n + %d) %% 4; RETURN NEW", 1+f.IntN(3))),
			rowTrigger("c_renumber", "BEFORE INSERT", "posts", "IF NEW.n > 0 THEN NEW.id := NEW.id % 6 + 1; END IF; RETURN NEW"))
	},
	queries: []string{
		"SELECT id, n FROM posts WHERE @pin",
		"SELECT id, title, n FROM posts WHERE id = {post}",
		"SELECT * FROM posts WHERE id = {post}",
		"SELECT @shown FROM posts WHERE kind = {kind} AND @range",
		"SELECT @shown FROM posts WHERE kind = {kind} AND n = {number}",
	},
	writes: []string{
		"UPDATE posts SET kind = {kind} WHERE id = <post>",
		"INSERT INTO posts (id, n) VALUES (<post>, {number}) ON CONFLICT (id) DO UPDATE SET title = {text}",
	},
}

// In hiddenColumnTheme, a result depends on a column that its query does not name: one that chooses
// the partition, one that a policy tests, or one that another is generated from.
var hiddenColumnTheme = theme{
	storage:        map[string]string{"posts": "by kind"},
	generatesScore: true,
	addSchema: func(f *forum) {
		f.add(f.refusingPartition("refuse", f.table("posts")))
		f.addVaried(f.policyWith("hide", f.table("users"), pick(f.dice, "n < 2", "n > 0", "kind <> {kind}")))
	},
	queries: []string{
		"SELECT @shown FROM posts @where",
		"SELECT id, title FROM posts_1",
		"SELECT id, author FROM posts_2",
		// The trigger and the policy would hide what a generated column does in the other tables.
		"SELECT id, score FROM notes",
		"SELECT id, name FROM users",
	},
	writes: []string{
		"UPDATE posts SET kind = {kind} WHERE id = <post>",
		"UPDATE notes SET n = {number}, post = {post} WHERE id = <note>",
		"INSERT INTO posts (id, kind, n) VALUES (<new post>, {kind}, {number})",
		"UPDATE users SET kind = {kind}, n = {number} WHERE id = <user>",
	},
}
