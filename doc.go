// Package querycache caches PostgreSQL query results behind database/sql.
package querycache
