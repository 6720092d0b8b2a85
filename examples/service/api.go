package main

import (
	"database/sql"
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"strconv"

	"github.com/querycache/querycache"
)

const maxBodyBytes = 4096

type product struct {
	Name  string `json:"name"`
	Cents int64  `json:"cents"`
}

// api is ordinary database/sql code: it neither stores nor invalidates anything.
type api struct{ db *sql.DB }

func newAPI(db *sql.DB) http.Handler {
	a := api{db: db}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /products/{id}", a.get)
	mux.HandleFunc("PUT /products/{id}", a.put)
	return withCacheHeader(mux)
}

func (a api) get(w http.ResponseWriter, r *http.Request) {
	id, ok := productID(w, r)
	if !ok {
		return
	}
	var p product
	err := a.db.QueryRowContext(r.Context(), `SELECT name, cents FROM products WHERE id = $1`, id).Scan(&p.Name, &p.Cents)
	respond(w, p, err)
}

func (a api) put(w http.ResponseWriter, r *http.Request) {
	id, ok := productID(w, r)
	if !ok {
		return
	}
	var p product
	err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBodyBytes)).Decode(&p)
	if err != nil || p.Name == "" {
		http.Error(w, `send a product such as {"name": "tea", "cents": 350}`, http.StatusBadRequest)
		return
	}
	err = a.db.QueryRowContext(r.Context(), `UPDATE products SET name = $2, cents = $3 WHERE id = $1 RETURNING name, cents`,
		id, p.Name, p.Cents).Scan(&p.Name, &p.Cents)
	respond(w, p, err)
}

// productID reads the ID in the path. If that is not a number, it answers the request and reports false.
func productID(w http.ResponseWriter, r *http.Request) (id int64, ok bool) {
	id, err := strconv.ParseInt(r.PathValue("id"), 10, 64)
	if err != nil {
		http.Error(w, "the ID of a product is a number", http.StatusBadRequest)
	}
	return id, err == nil
}

// respond answers with a product, or for the error of the query that should have given it.
func respond(w http.ResponseWriter, p product, err error) {
	switch {
	case errors.Is(err, sql.ErrNoRows):
		http.Error(w, "no such product", http.StatusNotFound)
	case errors.Is(err, querycache.ErrWriteRefused):
		// In strict mode a write is refused while Redis is away, before it reaches the database.
		http.Error(w, "nothing was changed: try again later", http.StatusServiceUnavailable)
	case err != nil:
		slog.Error("request failed", "error", err)
		http.Error(w, "internal error", http.StatusInternalServerError)
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(p) // it fails only if the client has gone
	}
}

// withCacheHeader tells in X-Cache how a request's query was answered.
func withCacheHeader(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx := querycache.Observe(r.Context(), func(e querycache.Event) {
			switch e.Kind {
			case querycache.EventHit:
				w.Header().Set("X-Cache", "hit ("+e.Tier.String()+")")
			case querycache.EventMiss, querycache.EventBypassed:
				w.Header().Set("X-Cache", string(e.Kind))
			}
		})
		next.ServeHTTP(w, r.WithContext(ctx))
	})
}
