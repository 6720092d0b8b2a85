//go:build !unix

package testserver

import (
	"os"
	"os/exec"
)

// An account is the operating system user that a server runs as.
// Outside Unix it is always the current user.
type account struct{}

func unprivilegedAccount() (account, error) { return account{}, nil }

func (account) tempDir(pattern string) (string, error) { return os.MkdirTemp("", pattern) }

func (account) command(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	return cmd
}
