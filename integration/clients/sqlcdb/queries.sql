-- name: GetAuthor :one
SELECT * FROM authors WHERE id = $1;

-- name: ListTitles :many
SELECT b.title FROM books b JOIN authors a ON a.id = b.author_id
WHERE a.id = ANY(sqlc.arg(author_ids)::bigint[]) ORDER BY b.id;

-- name: CountBooks :one
SELECT /* querycache: ttl=30s */ count(*) FROM books;

-- name: CreateBook :one
INSERT INTO books (author_id, title) VALUES ($1, $2) RETURNING *;

-- name: RenameAuthor :exec
UPDATE authors SET name = $2 WHERE id = $1;

-- name: UpsertAuthor :exec
INSERT INTO authors (id, name) VALUES ($1, $2)
ON CONFLICT (id) DO UPDATE SET name = excluded.name;

-- name: DeleteAuthor :exec
DELETE FROM authors WHERE id = $1;
