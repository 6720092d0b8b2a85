package main

import "sync/atomic"

// repeatInBackground calls work again and again on another goroutine, with the count of its earlier
// calls. The function that it returns stops that, and returns how many calls there were.
func repeatInBackground(work func(n int) error) (stop func() int) {
	var stopping atomic.Bool
	var calls int
	// An error is handed to stop, since check can end the run only from the main goroutine.
	done := make(chan error, 1)
	go func() {
		var err error
		for ; err == nil && !stopping.Load(); calls++ {
			err = work(calls)
		}
		done <- err
	}()
	return func() int {
		stopping.Store(true)
		check(<-done)
		return calls
	}
}
