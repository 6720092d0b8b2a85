package testserver

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"
)

const (
	startTimeout = time.Minute
	stopTimeout  = 10 * time.Second
	pollInterval = 5 * time.Millisecond
	logTailBytes = 2000
)

// A process is a running server whose output goes to a log file.
type process struct {
	cmd     *exec.Cmd
	logPath string
	exited  chan struct{} // closed once the process has been waited for
}

// startProcess starts cmd and returns when ready reports true.
// If the process exits first, the error quotes the end of its log.
func startProcess(cmd *exec.Cmd, logPath string, ready func(*process) bool) (*process, error) {
	log, err := os.Create(logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log

	p := &process{cmd: cmd, logPath: logPath, exited: make(chan struct{})}
	started := make(chan error)
	go p.run(started)
	if err := <-started; err != nil {
		return nil, err
	}

	deadline := time.After(startTimeout)
	for !ready(p) {
		select {
		case <-p.exited:
			return nil, fmt.Errorf("%s exited at start:\n%s", cmd.Path, p.logTail())
		case <-deadline:
			p.kill()
			return nil, fmt.Errorf("%s was not ready after %v:\n%s", cmd.Path, startTimeout, p.logTail())
		case <-time.After(pollInterval):
		}
	}
	return p, nil
}

// run starts the process, sends the outcome on started, and waits for the process to end.
func (p *process) run(started chan<- error) {
	// Linux sends the parent-death signal when the thread that forked the
	// child ends, so that thread is kept for as long as the child runs.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer close(p.exited)

	err := p.cmd.Start()
	started <- err
	if err == nil {
		_ = p.cmd.Wait() // a server that is stopped by a signal reports an error
	}
}

// exitsWithin waits for the process to end and reports whether it did.
func (p *process) exitsWithin(d time.Duration) bool {
	select {
	case <-p.exited:
		return true
	case <-time.After(d):
		return false
	}
}

func (p *process) kill() {
	_ = p.cmd.Process.Kill() // fails only if the process is already gone
	<-p.exited
}

func (p *process) log() string {
	text, err := os.ReadFile(p.logPath)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

func (p *process) logTail() string {
	text := p.log()
	return strings.TrimSpace(text[max(0, len(text)-logTailBytes):])
}

var errRunning = errors.New("testserver: the server is already running; call Stop first")
