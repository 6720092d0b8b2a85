// Package scenarios plays SQL scripts on bare pgx and through the cache, and compares the two. The
// scripts are the files in testdata/scenarios, and random ones that the twin tests draw.
package scenarios
