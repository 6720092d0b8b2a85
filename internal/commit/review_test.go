package commit

import (
	"testing"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/catalog"
	"github.com/querycache/querycache/internal/version"
)

func TestGuessesWaitForACatalogAndAreReviewedOnce(t *testing.T) {
	readsUnknown := analysis.Facts{Reads: []analysis.Read{{Name: analysis.Name{Name: "unknown"}}}}
	for _, tt := range []struct {
		name       string
		facts      analysis.Facts
		statements int
		want       state
	}{
		{"harmless statements", analysis.Facts{}, maxGuesses, state{}},
		{"a name that the catalog lacks", readsUnknown, 1, state{}},
		{"a statement that may change the schema", analysis.Facts{Opaque: "it is DDL"}, 1, invalidated(causeReview, nil, version.All, version.Schema)},
		{"too many statements to keep", analysis.Facts{}, maxGuesses + 1, invalidated(causeReview, nil, version.All)},
	} {
		t.Run(tt.name, func(t *testing.T) {
			run(t, func(in *instance) {
				var writes Writes
				names := catalog.NewNames(nil, false, nil)
				for range tt.statements {
					guess := Guess{Statement: &analysis.Statement{Facts: tt.facts, Count: 1}, Names: names, TakenForRead: true}
					writes.AddGuess(guess)
					writes.AddGuess(guess) // A repeat takes no room.
				}
				schema := &fakeCatalog{}
				reviewer := Reviewer{Invalidator: &in.Invalidator, Catalog: schema}
				reviewer.Submit(in.t.Context(), writes.Guesses())
				in.want(state{})

				schema.snapshot = &catalog.Snapshot{ID: 1}
				reviewer.Review(in.t.Context())
				reviewer.Review(in.t.Context())
				in.want(tt.want)
			})
		})
	}
}
