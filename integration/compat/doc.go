// Package compat tests that the checkout can share a Redis with every release in releases.txt:
// each invalidates the other, and neither misreads what the other has stored.
//
// Both sides run testdata/instance, which uses only the public API. The test binary holds it
// compiled against the checkout. For a release, testdata/program is built against the source that
// scripts/released.sh takes from git's history, and runs as a process of its own.
//
// To cover a new release, add a line to releases.txt. To cover a new kind of invalidation, add a
// row to changes_test.go. A new entry format needs a row in keyDigestOffsets in entries_test.go.
package compat
