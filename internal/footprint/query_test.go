package footprint

import "testing"

func TestColumns(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT count(*) FROM posts`: "posts: the number of rows",

		`SELECT title FROM posts WHERE score > 1 ORDER BY price`: "posts: shows title, price; by score",

		`SELECT title FROM posts ORDER BY price LIMIT 1`: "posts: shows title; by price",

		`SELECT title, score FROM posts ORDER BY 2 LIMIT 1`: "posts: shows title; by score",

		`SELECT title, (p).*, score FROM posts p ORDER BY 3 LIMIT 1`: "posts: by title, score, *",

		`SELECT coalesce(title, ''), price + 1, (SELECT max(hidden)) FROM posts ORDER BY score LIMIT 1`: "posts: shows title, hidden, price; by score",

		`SELECT (SELECT max(price))::int, title FROM posts ORDER BY max LIMIT 1`: "posts: shows title; by price",

		`SELECT CASE WHEN hidden THEN 1 ELSE score END, title FROM posts ORDER BY score LIMIT 1`: "posts: shows title; by score, hidden",

		`SELECT greatest(price, 1), title FROM posts ORDER BY greatest LIMIT 1`: "posts: shows title; by price",

		`SELECT DISTINCT title FROM posts LIMIT 1`: "posts: shows title",

		`SELECT DISTINCT title FROM posts OFFSET 1`: "posts: by title; absent",

		`SELECT title FROM (SELECT DISTINCT title, score FROM posts) p`: "posts: shows title, score",

		`SELECT DISTINCT ON (score) title FROM posts ORDER BY score, price`: "posts: shows title; by score, price; absent",

		`SELECT sum(score) FROM posts GROUP BY title HAVING sum(price) > 1`: "posts: shows score; by title, price; absent",

		`SELECT title, sum(score) OVER (ORDER BY price) FROM posts`: "posts: shows title; by score, price; absent",

		`SELECT title, generate_series(1, score) FROM posts`: "posts: shows title; by score",

		`SELECT title FROM posts ORDER BY generate_series(1, score)`: "posts: shows title; by score",

		`SELECT title FROM posts WHERE score IN (SELECT generate_series(1, 2))`: "posts: shows title; by score",

		`SELECT title FROM posts, f(score) g`: "posts: shows title; by score",

		`SELECT title FROM (SELECT *, (SELECT count(*) FROM votes) FROM posts) p`: "posts: shows title",

		`SELECT title FROM posts UNION ALL SELECT name FROM users`: "posts: shows title | users: shows name",

		`SELECT title FROM posts EXCEPT SELECT name FROM users`: "posts: by title; absent | users: by name; absent",

		`SELECT EXISTS (SELECT * FROM posts WHERE score > 1)`: "posts: by score",
	})
}

func TestWholeRows(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT to_json(p) FROM posts p`: "posts: shows *",

		`SELECT ROW(p.*) FROM posts p`: "posts: shows *",

		`SELECT p.summary FROM posts p`: "posts: shows *",

		`SELECT title FROM posts WHERE xmin::text > ''`: "posts: shows title; by *",

		`SELECT to_json(p) FROM (SELECT title, score FROM posts) p`: "posts: shows title, score",

		`SELECT to_json(j) FROM (votes a JOIN votes b USING (post)) j`: "votes: shows voter, value; by post",
	})
}

func TestPins(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT FROM posts WHERE 7 = author AND (title = 'x' AND score > 1)`: "posts: where author = 7 and title = 'x'; by author, title, score",

		`SELECT FROM posts WHERE author IN ($1, 7::bigint) AND score = ANY ($2::int[]) AND title = ANY (ARRAY['a', 'b'])`: "posts: where author IN ($1, 7) and title IN ('a', 'b') and score = ANY ($2); by author, title, score",

		`SELECT FROM posts WHERE NOT hidden AND gone IS NULL`: "posts: where hidden = false and gone IS NULL; by hidden, gone",

		`SELECT FROM posts WHERE hidden AND gone IS NOT NULL`: "posts: where hidden = true and gone IS NOT NULL; by hidden, gone",

		`SELECT FROM posts WHERE (author, score) IN ((1, 2), (3, 4))`: "posts: where author IN (1, 3) and score IN (2, 4); by author, score",

		`SELECT FROM posts p, users u WHERE p.title = $1 AND u.name = $1`: "posts: where title = $1; by title | users: where name = $1; by name",
	})
}

// In each of these, rows with other values may matter too, or the value is not certain.
func TestWhatIsNotAPin(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT FROM posts WHERE id = 1 OR id = 2`: "posts: by id",

		`SELECT FROM posts WHERE NOT id = 1 AND id NOT IN (1) AND id IS DISTINCT FROM 1 AND id = ALL ($1)`: "posts: by id",

		`SELECT FROM posts WHERE id OPERATOR(s.=) 1 AND id + 1 = 2 AND id IN (1, f()) AND id = -1`: "posts: by id",

		`SELECT FROM posts WHERE title = 'abc'::varchar(2) AND id = $1::s.int8 AND id = $2::int8[] AND id = $3::float8`: "posts: by id, title",

		`SELECT FROM posts WHERE price = 1 AND hidden IS NOT TRUE AND title COLLATE c = 'a'`: "posts: by title, hidden, price",

		`SELECT FROM posts WHERE title = $1 AND score = $1::int`: "posts: where score = $1; by title, score",

		`SELECT FROM posts p, votes v WHERE p.price = v.value AND v.value = 1`: "posts: by price | votes: where value = 1; by value",
	})
}

func TestPinsAcrossJoins(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT FROM posts p JOIN votes v ON v.post = p.score WHERE p.score = 1`: "posts: where score = 1; by score | votes: where post = 1; by post",

		`SELECT FROM posts p LEFT JOIN votes v ON v.post = p.score WHERE p.score = 1`: "posts: where score = 1; by score | votes: where post = 1; by post",

		`SELECT FROM posts p LEFT JOIN votes v ON v.post = p.score AND p.score = 1`: "posts: shows score | votes: by post",

		`SELECT FROM posts p LEFT JOIN votes v ON v.post = p.score AND v.post = 1`: "posts: shows score | votes: where post = 1; by post",

		`SELECT FROM posts p RIGHT JOIN votes v ON v.post = p.score AND p.score = 1`: "posts: where score = 1; by score | votes: shows post",

		`SELECT FROM posts p FULL JOIN votes v ON v.post = p.score AND v.post = 1`: "posts: by score; absent | votes: by post; absent",

		`SELECT FROM votes a JOIN votes b USING (post) WHERE post = 1`: "votes: where post = 1; by post",

		`SELECT FROM votes a FULL JOIN votes b USING (post) WHERE post = 1`: "votes: by post; absent",

		`SELECT FROM posts p LEFT JOIN votes v ON v.post = p.id WHERE v.value IS NULL`: "posts: by id | votes: by post, value; absent",

		`SELECT FROM (SELECT v.value FROM posts p LEFT JOIN votes v ON v.post = p.id) x WHERE value IS NULL`: "posts: by id | votes: by post, value; absent",
	})
}

func TestPinsInSubqueries(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT FROM posts p WHERE score = 1 AND NOT EXISTS (SELECT FROM votes WHERE post = score)`: "posts: where score = 1; by score | votes: where post = 1; by post; absent",

		`SELECT FROM posts p WHERE NOT EXISTS (SELECT FROM votes WHERE p.score = 1)`: "posts: by score | votes: absent",

		`SELECT FROM posts WHERE score = 1 AND score IN (SELECT post FROM votes)`: "posts: where score = 1; by score | votes: where post = 1; by post; absent",

		`SELECT FROM posts WHERE score = 1 AND score NOT IN (SELECT post FROM votes)`: "posts: where score = 1; by score | votes: by post; absent",

		`SELECT FROM posts WHERE score IN (SELECT post FROM votes WHERE post = 1)`: "posts: where score = 1; by score | votes: where post = 1; by post; absent",

		`WITH x AS (SELECT post, count(*) FROM votes GROUP BY post) SELECT FROM x WHERE post = 1`: "votes: where post = 1; by post",

		`SELECT FROM (SELECT score FROM posts UNION SELECT post FROM votes) x WHERE score = 1`: "posts: where score = 1; by score; absent | votes: where post = 1; by post; absent",

		`SELECT FROM (SELECT price FROM posts UNION ALL SELECT post FROM votes) x WHERE price = 1`: "posts: by price | votes: by post",

		`SELECT FROM (SELECT post FROM votes LIMIT 1) x WHERE post = 1`: "votes: by post; absent",

		`SELECT FROM (SELECT post FROM votes OFFSET 1) x WHERE post = 1`: "votes: by post; absent",

		`SELECT FROM (SELECT post, rank() OVER () FROM votes) x WHERE post = 1`: "votes: by post; absent",

		`SELECT FROM (SELECT DISTINCT ON (voter) post FROM votes) x WHERE post = 1`: "votes: by post, voter; absent",

		`SELECT FROM (SELECT value FROM votes GROUP BY ROLLUP (value)) x WHERE value IS NULL`: "votes: by value",

		`WITH RECURSIVE x AS (SELECT post FROM votes UNION SELECT post + 1 FROM x) SELECT FROM x WHERE post = 1`: "votes: by post; absent",
	})
}

func TestNamesThatImitateAKey(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT author AS id FROM posts`: "posts: shows author; holds author",

		`SELECT FROM posts p (author, id) WHERE id = 1`: "posts: where author = 1; by author",

		`SELECT FROM (SELECT score AS id FROM posts) posts WHERE posts.id = 1`: "posts: where score = 1; by score",

		`SELECT FROM posts users, users posts WHERE users.id > 1 AND posts.name = 'a'`: "posts: by id | users: where name = 'a'; by name",

		`WITH posts AS (SELECT post AS id FROM votes) SELECT FROM posts WHERE id = 1`: "votes: where post = 1; by post",

		`WITH posts AS (SELECT score AS id FROM posts) SELECT FROM posts WHERE id = 1`: "posts: where score = 1; by score",

		`SELECT FROM posts WHERE score = 1 AND EXISTS (SELECT FROM votes, f() g WHERE post = score)`: "posts: where score = 1; by score | votes: by post; absent",

		`SELECT (SELECT FROM votes a JOIN votes b ON a.post = score, (SELECT 1 AS score) s) FROM posts`: "posts: shows score | votes: by post | votes: the number of rows",

		`SELECT title AS score FROM posts ORDER BY score LIMIT 1`: "posts: by title, score",

		`SELECT *, id FROM f() g (n), posts`: "posts: shows id, author, title, score, hidden, gone, price",
	})
}

func TestRowsInTheResult(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT id, title FROM posts ORDER BY score LIMIT 2`: "posts: shows id, title; by score; holds id",

		`SELECT id FROM posts ORDER BY score OFFSET 2`: "posts: shows id; by score; holds id; absent",

		`SELECT id FROM (SELECT id FROM posts ORDER BY score LIMIT 2) p`: "posts: shows id; by score; holds id; absent",

		`SELECT author, count(*) FROM posts GROUP BY author`: "posts: by author; holds author",

		`SELECT author FROM posts GROUP BY author ORDER BY count(*) LIMIT 1`: "posts: by author; holds author; absent",

		`SELECT author, sum(score) FROM posts GROUP BY ROLLUP (author)`: "posts: shows score; by author",

		`SELECT id, count(*) OVER () FROM posts LIMIT 2`: "posts: shows id; holds id; absent",

		`SELECT p.author, u.name FROM posts p JOIN users u ON u.id = p.author`: "posts: by author; holds author | users: shows name; by id; holds id; referenced",

		`SELECT u.id, p.title FROM posts p LEFT JOIN users u ON u.id = p.author`: "posts: shows author, title | users: by id; holds id; referenced",
	})
}

func TestDecorations(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT id, (SELECT count(*) FROM votes WHERE post = id) FROM posts LIMIT 2`: "posts: shows id; holds id | votes: where post in result; by post",

		`SELECT id, (SELECT count(*) FROM votes WHERE post = id) AS n FROM posts ORDER BY n LIMIT 2`: "posts: by id; holds id; absent | votes: by post; holds post; absent",

		`SELECT id, (SELECT count(*) FROM (SELECT post FROM votes LIMIT 1) v WHERE post = id) FROM posts`: "posts: shows id; holds id | votes: by post; absent",

		`SELECT id, value, voter, (SELECT name FROM users u WHERE u.id = voter) FROM posts LEFT JOIN votes ON post = id LIMIT 2`: "posts: shows id; holds id | votes: where post in result; shows voter, value; by post; holds voter | users: where id in result; shows name; by id",

		`SELECT id, value FROM posts LEFT JOIN votes ON post = id WHERE value > 1`: "posts: by id; holds id | votes: by post, value; holds post; absent",

		`SELECT id, value FROM posts LEFT JOIN votes ON post = id OFFSET 2`: "posts: by id; holds id; absent | votes: shows value; by post; holds post; absent",

		`SELECT id, value FROM posts LEFT JOIN votes ON post = id AND voter = $1 OFFSET 2`: "posts: shows id; holds id; absent | votes: where voter = $1 and post in result; shows value; by post, voter; absent",

		`SELECT id, count(post) FROM posts LEFT JOIN votes ON post = id GROUP BY id OFFSET 2`: "posts: by id; holds id; absent | votes: where post in result; by post; absent",

		`SELECT id FROM posts LEFT JOIN votes ON post = id GROUP BY id ORDER BY count(*) LIMIT 2`: "posts: by id; holds id; absent | votes: by post; holds post; absent",

		`SELECT id, n FROM posts LEFT JOIN LATERAL (SELECT count(*) n FROM votes WHERE post = id) v ON true`: "posts: shows id; holds id | votes: where post in result; by post",
	})
}

func TestInsertsThatCannotMatter(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT FROM posts p JOIN users u ON u.id = p.author WHERE p.id = 1`: "posts: where id = 1; by id, author; found | users: by id; found",

		`SELECT FROM votes WHERE post = 1 AND voter = 2`: "votes: where post = 1 and voter = 2; by post, voter; found",

		`SELECT FROM votes WHERE post = 1`: "votes: where post = 1; by post",

		`SELECT count(*) FROM users WHERE id = 1`: "users: where id = 1; by id",

		`SELECT FROM users WHERE id = 1 HAVING true`: "users: where id = 1; by id; absent",

		`SELECT id, (SELECT count(*) FROM votes) FROM users WHERE id = 1`: "users: where id = 1; by id; found | votes: the number of rows",

		`SELECT FROM votes LEFT JOIN users ON id = 1`: "votes: the number of rows | users: where id = 1; by id",

		`SELECT FROM users WHERE id = 1 UNION ALL SELECT`: "users: where id = 1; by id",

		`SELECT FROM posts p RIGHT JOIN users u ON u.id = p.author`: "posts: by author | users: shows id",

		`SELECT FROM posts p JOIN users u ON u.id = p.author AND p.id = u.best`: "posts: by id, author; referenced | users: by id, best",
	})
}

func TestQueriesWithoutAFootprint(t *testing.T) {
	checkQueries(t, map[string]string{
		`SELECT absent FROM posts`: "none",

		`SELECT FROM absent`: "none",

		`SELECT FROM posts TABLESAMPLE SYSTEM (1)`: "none",

		`SELECT FROM posts NATURAL JOIN f() g`: "none",
	})
}
