//go:build unix

package testserver

import (
	"errors"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// An account is the operating system user that a server runs as.
// The zero value is the current user.
type account struct {
	credential *syscall.Credential
}

// unprivilegedAccount returns the current user, or another if that is root,
// as whom PostgreSQL refuses to run.
func unprivilegedAccount() (account, error) {
	if os.Geteuid() != 0 {
		return account{}, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.Atoi(u.Uid)
		gid, gidErr := strconv.Atoi(u.Gid)
		if uidErr == nil && gidErr == nil {
			return account{&syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}, nil
		}
	}
	return account{}, errors.New("testserver: PostgreSQL does not run as root; create a user named postgres, or run as an ordinary user")
}

// tempDir creates a directory that the account owns and can reach. If it is still there when the
// process ends, it is removed.
func (a account) tempDir(pattern string) (string, error) {
	parent, err := filepath.Abs(os.TempDir())
	if err != nil {
		return "", err
	}
	otherUser := a.credential != nil
	if otherUser && !othersCanEnter(parent) {
		parent = "/tmp"
	}
	dir, err := os.MkdirTemp(parent, pattern)
	if err != nil {
		return "", err
	}
	err = removeAtExit(dir)
	if err == nil && otherUser {
		err = os.Chown(dir, int(a.credential.Uid), int(a.credential.Gid))
	}
	if err != nil {
		return "", errors.Join(err, os.Remove(dir))
	}
	return dir, nil
}

// othersCanEnter reports whether any user may pass through dir and all directories above it.
func othersCanEnter(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil || info.Mode().Perm()&0o001 == 0 {
		return false
	}
	parent := filepath.Dir(dir)
	return parent == dir || othersCanEnter(parent)
}

// command prepares a program to run as the account, in dir.
func (a account) command(dir, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: a.credential}
	return cmd
}
