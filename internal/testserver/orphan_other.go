//go:build !linux

package testserver

import (
	"os/exec"
	"syscall"
)

// signalWhenOrphaned does nothing: only Linux ties a child to its parent.
func signalWhenOrphaned(*exec.Cmd, syscall.Signal) {}
