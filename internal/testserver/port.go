package testserver

import (
	"net"
	"strconv"
	"strings"
)

const loopback = "127.0.0.1"

func address(port int) string { return net.JoinHostPort(loopback, strconv.Itoa(port)) }

// onFreePort calls start with a port that was free a moment ago, and tries
// another if some other process took it in between.
func onFreePort(start func(port int) error) error {
	const attempts = 5
	for attempt := 1; ; attempt++ {
		port, err := freePort()
		if err != nil {
			return err
		}
		err = start(port)
		if err == nil || attempt == attempts || !strings.Contains(err.Error(), "already in use") {
			return err
		}
	}
}

func freePort() (int, error) {
	listener, err := net.Listen("tcp", address(0))
	if err != nil {
		return 0, err
	}
	port := listener.Addr().(*net.TCPAddr).Port
	return port, listener.Close()
}
