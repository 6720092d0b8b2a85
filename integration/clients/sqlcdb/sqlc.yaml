# After changing the schema or the queries, run in this directory:
#   go run github.com/sqlc-dev/sqlc/cmd/sqlc@v1.31.1 generate
version: "2"
sql:
  - engine: postgresql
    schema: schema.sql
    queries: queries.sql
    gen:
      go:
        package: sqlcdb
        out: .
        sql_package: database/sql
        emit_prepared_queries: true
