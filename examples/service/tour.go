package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// tour makes the demonstration's requests, and prints each answer with its X-Cache header.
func tour(ctx context.Context, out io.Writer, urlA, urlB string) error {
	urls := map[string]string{"A": urlA, "B": urlB}
	for _, step := range []struct{ instance, method, path, body, remark string }{
		{"A", http.MethodGet, "/products/1", "", "A asks the database"},
		{"A", http.MethodGet, "/products/1", "", ""},
		{"B", http.MethodGet, "/products/1", "", "B finds A's result in Redis"},
		{"B", http.MethodGet, "/products/1", "", ""},
		{"B", http.MethodGet, "/products/2", "", ""},
		{"A", http.MethodPut, "/products/1", `{"name": "tea", "cents": 425}`, "A writes"},
		{"B", http.MethodGet, "/products/1", "", "the write has reached B"},
		{"B", http.MethodGet, "/products/2", "", "other rows stay cached"},
		{"A", http.MethodGet, "/products/1", "", ""},
	} {
		got, err := request(ctx, step.method, urls[step.instance]+step.path, step.body)
		if err == nil && got.status != http.StatusOK {
			err = fmt.Errorf("status %d: %s", got.status, got.body)
		}
		if err != nil {
			return fmt.Errorf("%s %s on %s: %w", step.method, step.path, step.instance, err)
		}
		line := fmt.Sprintf("%s  %s %s  %-12s  %-29s  %s", step.instance, step.method, step.path, got.cache, got.body, step.remark)
		fmt.Fprintln(out, strings.TrimSpace(line))
	}
	return nil
}

// An answer is an HTTP response that has been read.
type answer struct {
	status int
	// cache is the X-Cache header.
	cache string
	body  string
}

func request(ctx context.Context, method, url, body string) (answer, error) {
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return answer{}, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return answer{}, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return answer{status: resp.StatusCode, cache: resp.Header.Get("X-Cache"), body: strings.TrimSpace(string(text))}, err
}
