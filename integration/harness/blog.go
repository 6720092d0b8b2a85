package harness

import "fmt"

// Blog creates three authors, for tests of lists and joins. Author 1 has the posts 11 and 12, author 2
// has 21 and 22, and so on.
const Blog = `
	CREATE TABLE authors (id int PRIMARY KEY, name text, visits int DEFAULT 0);
	INSERT INTO authors VALUES (1, 'Ann'), (2, 'Bob'), (3, 'Cat');
	CREATE TABLE posts (id int PRIMARY KEY, author int REFERENCES authors ON DELETE CASCADE, title text, views int DEFAULT 0);
	INSERT INTO posts SELECT 10 * id + n, id, 'title' FROM authors, generate_series(1, 2) n`

// EveryPost lists the posts of the [Blog] with their authors, which it reaches along the foreign key.
const EveryPost = `SELECT p.id, a.name FROM posts p LEFT JOIN authors a ON a.id = p.author ORDER BY p.id`

// NameOf returns the query for the name of an author of the [Blog].
func NameOf(author int) string { return fmt.Sprintf(`SELECT name FROM authors WHERE id = %d`, author) }

// PostsOf returns the query for the list of an author's posts.
func PostsOf(author int) string {
	return fmt.Sprintf(`SELECT id, title FROM posts WHERE author = %d ORDER BY id`, author)
}

// PostWithAuthor returns the query that joins a post to its author.
func PostWithAuthor(post int) string {
	return fmt.Sprintf(`SELECT p.title, p.author, a.name FROM posts p JOIN authors a ON a.id = p.author WHERE p.id = %d`, post)
}
