// Package catalog tests what the cache learns from the catalog and the session: the tables behind a
// statement, declarations, outside DDL, and lookups that fail.
package catalog
