//go:build unix

package testserver

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
)

// cleanupScript reads directories, one to a line, and removes them when its input ends. A server
// that is still shutting down can make the first attempt fail.
const cleanupScript = `
while IFS= read -r dir; do set -- "$@" "$dir"; done
rm -rf -- "$@" 2>/dev/null || { sleep 2; rm -rf -- "$@"; }`

// cleaner starts the shell that runs cleanupScript, and returns its input. Only this process holds
// that pipe open, so the kernel closes it when this process ends, even by a panic or a signal.
var cleaner = sync.OnceValues(func() (io.Writer, error) {
	cmd := exec.Command("/bin/sh", "-c", cleanupScript)
	// go test waits for everything that holds a test's output open, and so for the cleanup.
	cmd.Stderr = os.Stderr
	// In a process group of its own, the shell outlives a Ctrl-C.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	return input, cmd.Start()
})

// removeAtExit has dir removed when this process ends, if it still exists then.
func removeAtExit(dir string) error {
	if strings.Contains(dir, "\n") {
		return fmt.Errorf("the directory %q has a line break in its name; set TMPDIR to another", dir)
	}
	input, err := cleaner()
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(input, dir)
	return err
}
