package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	answerLine  = regexp.MustCompile(`(?m)^([AB])  (GET|PUT) /products/(\d)  (.+?) +\{.*"cents":(\d+)\}`)
	instanceURL = regexp.MustCompile(`http://[\d.]+:\d+`)
)

func TestAWriteOnOneInstanceReachesTheOther(t *testing.T) {
	t.Parallel()
	var out strings.Builder
	if err := run(t.Context(), &out, options{}); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	var got []string
	for _, match := range answerLine.FindAllStringSubmatch(out.String(), -1) {
		got = append(got, strings.Join(match[1:], " "))
	}
	want := []string{
		"A GET 1 miss 350", "A GET 1 hit (memory) 350",
		"B GET 1 hit (shared) 350", "B GET 1 hit (memory) 350", "B GET 2 miss 400",
		"A PUT 1 bypassed 425",
		"B GET 1 miss 425", "B GET 2 hit (memory) 400", "A GET 1 hit (shared) 425",
	}
	if !slices.Equal(got, want) {
		t.Errorf("the answers were\n%q, want\n%q in\n%s", got, want, &out)
	}
}

func TestServesUntilInterrupted(t *testing.T) {
	t.Parallel()
	ctx, interrupt := context.WithCancel(t.Context())
	printed, out := io.Pipe()
	done := make(chan error, 1)
	go func() {
		done <- run(ctx, out, options{serve: true})
		out.Close()
	}()
	defer func() {
		interrupt()
		_, _ = io.Copy(io.Discard, printed)
		if err := <-done; err != nil {
			t.Error(err)
		}
	}()

	var urls []string
	for lines := bufio.NewScanner(printed); lines.Scan() && !strings.Contains(lines.Text(), "Ctrl-C"); {
		urls = append(urls, instanceURL.FindAllString(lines.Text(), -1)...)
	}
	if len(urls) != 2 {
		t.Fatalf("it printed the addresses %q, want two", urls)
	}
	a, b := urls[0], urls[1]
	for _, test := range []struct {
		method, url, body string
		status            int
		want              string
	}{
		{http.MethodPut, b + "/products/1", `{"name": "chai", "cents": 500}`, http.StatusOK, `"chai"`},
		{http.MethodGet, a + "/products/1", "", http.StatusOK, `{"name":"chai","cents":500}`},
		{http.MethodGet, a + "/products/9", "", http.StatusNotFound, "no such product"},
		{http.MethodPut, a + "/products/9", `{"name": "mate"}`, http.StatusNotFound, "no such product"},
		{http.MethodGet, a + "/products/tea", "", http.StatusBadRequest, "is a number"},
		{http.MethodPut, a + "/products/1", `{"cents": `, http.StatusBadRequest, "send a product"},
	} {
		got, err := request(ctx, test.method, test.url, test.body)
		if err != nil || got.status != test.status || !strings.Contains(got.body, test.want) {
			t.Errorf("%s %s gave %+v, %v; want status %d and %s", test.method, test.url, got, err, test.status, test.want)
		}
	}
}
