// Package integration tests querycache against real servers.
//
// It is a module of its own, so that what the tests depend on stays out of
// users' go.sum. Each test binary starts one PostgreSQL on loopback, and each
// test gets a database of its own there; package harness is the place to start.
package integration
