CREATE TABLE authors (
    id   bigserial PRIMARY KEY,
    name text NOT NULL
);

CREATE TABLE books (
    id        bigserial PRIMARY KEY,
    author_id bigint NOT NULL REFERENCES authors ON DELETE CASCADE,
    title     text NOT NULL
);
