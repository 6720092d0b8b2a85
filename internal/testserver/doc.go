// Package testserver starts throwaway PostgreSQL, PgBouncer and Redis servers on
// free loopback ports, and offers a TCP proxy that puts faults in front of them.
//
// Each server lives in a temporary directory that Close removes. On Linux a
// server also dies with the process that started it. The package does not
// import testing, so examples can use it too.
//
// The methods that stop and start a server must not be called concurrently.
// Those of a [Proxy] may be.
package testserver
