// Package testserver starts throwaway PostgreSQL, PgBouncer and Redis servers on
// free loopback ports, and offers a TCP proxy that puts faults in front of them.
//
// Each server lives in a temporary directory that Close removes. If the process
// ends first, even by a panic or a signal, the directory is still removed on Unix,
// and on Linux the server dies too. The package does not import testing, so
// examples can use it as well.
//
// The methods that stop and start a server must not be called concurrently.
// Those of a [Proxy] may be.
package testserver
