package testserver

import (
	"os/exec"
	"syscall"
)

// signalWhenOrphaned has the kernel send sig to cmd when this process dies.
// The command must come from [account.command].
func signalWhenOrphaned(cmd *exec.Cmd, sig syscall.Signal) { cmd.SysProcAttr.Pdeathsig = sig }
