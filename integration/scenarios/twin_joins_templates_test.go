package scenarios

import "strings"

// readTemplate returns the draft of a query in a form that the generator seldom or never builds.
func (f *forum) readTemplate() selection {
	for {
		draft := pick(f.dice, keyTemplates...)
		if !f.aboutInserts && f.chance(85) {
			draft = pick(f.dice, otherTemplates...)
		}
		draft, ordered := strings.CutPrefix(draft, "ordered: ")
		// A template that sorts takes the identity of its tables for a total order.
		used := f.mentions(draft)
		untidy := filtered(f.tables, func(t *forumTable) bool { return used[t.name] && len(t.key) != len(t.identity) })
		if len(untidy) == 0 || !strings.Contains(draft, "ORDER BY") {
			return selection{sql: draft, ordered: ordered}
		}
	}
}

// keyTemplates has the queries that a key may spare from inserts.
var keyTemplates = []string{
	// A unique key is found, or only seems to be.
	"SELECT id, n FROM users WHERE name = {text}",
	"SELECT id, name FROM users WHERE uid = {uuid}",
	"SELECT x.id, i FROM notes x, (VALUES (1), (2)) v (i) WHERE x.id IN ({note}, {note})",
	"SELECT p.id, v.voter FROM posts p JOIN votes v ON v.kind = p.kind WHERE p.id = ANY({post[]})",
	"SELECT id, generate_series(1, 2) FROM users WHERE id = ANY({user[]})",
	"SELECT u.id, p.id FROM users u, posts p WHERE u.id IN ({user}, {user}) AND p.n < 2",
	"SELECT id FROM posts WHERE id = {post} GROUP BY ROLLUP (id)",
	"SELECT id FROM users WHERE id = {user} GROUP BY GROUPING SETS (id, ())",
	"SELECT max(id) AS id FROM posts WHERE id = {post}",
	"SELECT u.id, p.id FROM users u LEFT JOIN posts p ON p.id = {post} WHERE u.id = {user}",
	"SELECT id FROM posts WHERE id = {post} UNION ALL SELECT {post}",
	"SELECT id, n FROM users WHERE name IN ({text}, {text})",
	"SELECT id, n FROM users WHERE name IS NULL",
	"SELECT id, n FROM users WHERE name = {text} AND boss = {user}",
	"SELECT id, kind FROM posts WHERE title = {text}",
	"SELECT n FROM votes WHERE post = {post} AND voter IN ({user}, {user})",
	"SELECT p.id, v.voter FROM posts p, votes v WHERE p.id IN ({post}, {post}) AND v.post = p.id",

	// A table is reached along a foreign key, or only seems to be.
	"SELECT p.id, p.author, u.n FROM posts p JOIN users u ON u.id = p.author",
	"SELECT p.id, p.author, u.n FROM posts p LEFT JOIN users u ON u.id = p.author",
	"SELECT p.id, u.id, u.n FROM posts p RIGHT JOIN users u ON u.id = p.author",
	"SELECT p.id, p.author FROM posts p JOIN users u ON u.id = p.author WHERE u.kind = {kind}",
	"SELECT v.post, v.voter, (SELECT max(n) FROM posts WHERE id = v.post) FROM votes v",
	"SELECT v.post, v.voter, p.author, u.n FROM votes v JOIN posts p ON p.id = v.post JOIN users u ON u.id = p.author",
	"SELECT v.post, v.voter FROM votes v WHERE NOT EXISTS (SELECT FROM users u WHERE u.id = v.voter AND u.active)",
	"SELECT u.id, u.name, p.id, p.title FROM users u JOIN posts p ON p.id = u.favorite AND p.author = u.id",
	"SELECT u.id, p.id, b.id, b.n FROM users u JOIN posts p ON p.id = u.favorite JOIN users b ON b.id = p.author",
	"SELECT c.id, p.id, p.title FROM posts c JOIN posts p ON p.id = c.parent AND c.id = p.parent",
	"SELECT c.id, c.parent, p.title FROM posts c JOIN posts p ON p.id = c.parent",
	"SELECT x.id, v.post, v.voter, v.n FROM notes x JOIN votes v USING (post, voter)",
	"SELECT x.id, v.n FROM notes x JOIN votes v ON v.post = x.post WHERE x.id = {note}",
	"SELECT x.id, u.id, u.n FROM notes x JOIN users u ON u.name = x.name",
	"SELECT * FROM notes x JOIN users u ON u.uid = x.uid WHERE x.id = {note}",
}

var otherTemplates = []string{
	// These are what applications ask, and what a cache narrows the most.
	"ordered: SELECT id, title FROM posts WHERE author = {user} ORDER BY n DESC, id LIMIT {limit} OFFSET {offset}",
	"ordered: SELECT p.id, p.title, p.author, u.name FROM posts p JOIN users u ON u.id = p.author ORDER BY p.score, p.id LIMIT {limit}",
	"ordered: SELECT p.id, p.author, u.name FROM posts p LEFT JOIN users u ON u.id = p.author ORDER BY u.n, p.id LIMIT {limit}",
	"ordered: SELECT p.id, (SELECT count(*) FROM votes WHERE post = p.id) AS c FROM posts p ORDER BY c DESC, id LIMIT {limit}",
	"ordered: SELECT p.id, (SELECT max(n) FROM votes WHERE post = p.id) FROM posts p ORDER BY 2, 1 LIMIT {limit}",
	"ordered: SELECT p.id, v.voter FROM posts p LEFT JOIN votes v ON v.post = p.id ORDER BY p.id, v.voter LIMIT {limit} OFFSET {offset}",
	"ordered: SELECT p.id, p.title FROM posts p JOIN votes v ON v.post = p.id GROUP BY p.id ORDER BY sum(v.n) DESC, p.id LIMIT {limit}",
	"SELECT p.*, count(v.voter) FROM posts p LEFT JOIN votes v ON v.post = p.id WHERE p.author = {user} GROUP BY p.id",
	"SELECT p.id, p.title FROM posts p JOIN votes v ON v.post = p.id GROUP BY p.id HAVING count(*) = 1",
	"SELECT p.id, v.n FROM posts p LEFT JOIN votes v ON v.post = p.id AND v.voter = {user} WHERE NOT p.hidden",
	"SELECT p.id, p.author, u.name FROM posts p LEFT JOIN users u ON u.id = p.author AND u.active WHERE p.id = {post}",
	"SELECT p.id, p.title FROM posts p LEFT JOIN votes v ON v.post = p.id WHERE v.post IS NULL",
	"SELECT id, n FROM posts WHERE id = ANY({post[]}) UNION ALL SELECT id, n FROM posts WHERE author = {user}",

	// A name does not mean what it seems to.
	"SELECT parent AS id, id AS parent, title FROM posts WHERE id IN ({post}, {post})",
	"SELECT p.id, u.id, u.n FROM posts p JOIN users u ON u.id = p.author",
	"SELECT * FROM (SELECT parent AS id, title FROM posts) posts WHERE id = {post}",
	"SELECT * FROM (SELECT id, author, n FROM posts) s (author, id) WHERE id = {user}",
	"SELECT j.id, j.a FROM (posts JOIN votes ON post = id) j (a, id) WHERE id = {user}",
	"SELECT j.post, x.id, votes.n FROM votes FULL JOIN notes x USING (post) AS j WHERE j.post = {post}",
	"SELECT * FROM votes NATURAL JOIN (SELECT id AS post, kind FROM posts) p",
	"SELECT x.id FROM notes x NATURAL LEFT JOIN votes v WHERE v.post IS NULL",
	"SELECT id FROM posts WHERE EXISTS (SELECT FROM votes WHERE id = {post} AND voter = author)",
	"SELECT id FROM users WHERE id IN (SELECT id FROM votes WHERE post = {post})",
	"SELECT id FROM posts p WHERE p.id = {post} AND EXISTS (SELECT FROM posts p WHERE p.author = {user})",
	"SELECT id, (SELECT count(*) FROM posts WHERE parent = id) FROM posts",
	"SELECT (SELECT max(p.n) FROM users WHERE id = 1 GROUP BY ()) FROM posts p WHERE author = {user}",
	"SELECT public.posts.id, public.posts.title FROM public.posts WHERE public.posts.author = {user}",
	"WITH posts AS (SELECT parent AS id, n FROM posts) SELECT id, n FROM posts WHERE id = {post}",
	"WITH users (id, n) AS (SELECT author, n FROM posts) SELECT a.n, b.n FROM users a JOIN public.users b USING (id) WHERE id = {user}",
	"WITH w AS (SELECT id, parent, n FROM posts) SELECT a.id, b.n FROM w a JOIN w b ON b.id = a.parent WHERE a.id = {post}",
	"ordered: SELECT id AS n, n AS id FROM posts ORDER BY id, n LIMIT {limit}",
	"ordered: SELECT id, title AS n FROM posts ORDER BY n + 0, id LIMIT {limit}",
	"SELECT n % 2 AS half, count(*) FROM posts GROUP BY half",
	"SELECT min(id) AS id, max(author) AS n FROM posts GROUP BY n",
	"SELECT DISTINCT ON (1) author AS id, title FROM posts ORDER BY 1, n, posts.id",
	"SELECT id, (p).title, (p.*).n FROM posts p WHERE author = {user}",
	"SELECT id FROM posts p WHERE p IS NOT NULL",
	"SELECT id FROM posts p WHERE p.weight = {number}",
	"SELECT id, p.to_jsonb::text FROM posts p WHERE author = {user}",
	"SELECT count(DISTINCT v) FROM (SELECT kind, n FROM votes) v",
	"SELECT p.id, j.value FROM posts p, jsonb_each_text(to_jsonb(p)) j WHERE j.key = 'n'",
	"SELECT id, n FROM posts_by({user}) WHERE id = {post}",
	"SELECT p.id, p.title, w.place FROM unnest({post[]}::int[]) WITH ORDINALITY w (id, place) LEFT JOIN posts p USING (id)",
	"SELECT v.id, u.name FROM (VALUES ({user}::int), ({user})) v (id) LEFT JOIN users u ON u.id = v.id",
	"TABLE votes",

	// A pin stops at these, or a row counts though it is absent.
	"SELECT * FROM (SELECT id, author, title FROM posts ORDER BY n, id LIMIT {limit}) s WHERE author = {user}",
	"SELECT * FROM (SELECT id, n FROM posts ORDER BY id OFFSET 1) s WHERE id = {post}",
	"SELECT * FROM (SELECT id, author, row_number() OVER (ORDER BY n, id) FROM posts) s WHERE id = {post}",
	"SELECT * FROM (SELECT id, sum(n) OVER w FROM posts WINDOW w AS (PARTITION BY author)) s WHERE id = {post}",
	"SELECT * FROM (SELECT DISTINCT ON (author) id, author, kind FROM posts ORDER BY author, n, id) s WHERE kind = {kind}",
	"SELECT * FROM (SELECT author, sum(n) FROM posts GROUP BY ROLLUP (author)) s WHERE author IS NULL",
	"SELECT author, sum(n) FROM posts GROUP BY ROLLUP (author) HAVING author IS NULL OR author = {user}",
	"SELECT id, title FROM posts ORDER BY n FETCH FIRST 1 ROW WITH TIES",
	"ordered: SELECT id, title FROM posts ORDER BY count(*) OVER (PARTITION BY author), id LIMIT {limit}",
	"ordered: SELECT id FROM posts ORDER BY n, id LIMIT (SELECT count(*) FROM votes WHERE voter = {user})",
	"ordered: SELECT id FROM posts ORDER BY n, id LIMIT {limit=NULL} OFFSET {offset}",
	"ordered: SELECT id FROM posts ORDER BY n, id LIMIT {limit}::int - 1",
	"ordered: SELECT id, generate_series(1, n) FROM posts ORDER BY 1, 2 LIMIT {limit}",
	"SELECT id, unnest(array_fill(1, ARRAY[n])) FROM posts WHERE author = {user}",
	"SELECT id FROM posts EXCEPT SELECT parent FROM posts WHERE kind = {kind}",
	"SELECT u.id, p.id, p.title FROM users u LEFT JOIN LATERAL (SELECT * FROM posts WHERE author = u.id ORDER BY n, id LIMIT 1) p ON true",
	"SELECT u.id, s.c FROM users u LEFT JOIN (SELECT author, count(*) AS c FROM posts GROUP BY 1) s ON s.author = u.id WHERE u.active",
	"SELECT u.id, p.id FROM users u LEFT JOIN posts p ON p.author = u.id AND u.id = {user}",
	"SELECT u.id, p.id FROM users u FULL JOIN posts p ON p.author = u.id AND p.id = {post}",
	"SELECT u.id FROM users u LEFT JOIN posts p ON p.author = u.id WHERE coalesce(p.n, 0) = 0",
	"SELECT * FROM (SELECT id, (SELECT sum(n) FROM votes WHERE post = p.id) AS total FROM posts p) s WHERE total > {number}",
	"SELECT DISTINCT (SELECT count(*) FROM votes WHERE post = p.id) FROM posts p",
	"SELECT count(*) FROM posts WHERE id = {post} HAVING count(*) = 0",

	// The recursion reaches rows that the pins of the first step or of the outer query do not name.
	"WITH RECURSIVE r AS (SELECT id, parent, n FROM posts WHERE id = {post} UNION SELECT p.id, p.parent, p.n FROM posts p JOIN r ON p.id = r.parent) TABLE r",
	"WITH RECURSIVE r AS (SELECT id, title FROM posts WHERE id = {post} UNION SELECT p.id, p.title FROM r, posts p WHERE p.parent = r.id) TABLE r",
	"WITH RECURSIVE r (id) AS (SELECT id FROM users WHERE boss IS NULL UNION SELECT u.id FROM users u JOIN r ON u.boss = r.id) SELECT * FROM r WHERE id = {user}",
	"WITH RECURSIVE r (id, depth) AS (SELECT {user}::int, 0 UNION ALL SELECT boss, depth + 1 FROM users JOIN r USING (id) WHERE depth < 3) SELECT id FROM r WHERE depth = 2",
}
