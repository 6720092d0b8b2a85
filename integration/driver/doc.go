// Package driver tests that a wrapped pool behaves as the bare driver does: the same values,
// errors, interfaces and streaming, within bounded memory.
package driver
