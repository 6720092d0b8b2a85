package session

import (
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/probe"
)

// A doubt is a set of things about a session that may differ from what the last probe said.
type doubt uint8

const (
	// doubtSettings is for any keyed setting, and so for the key.
	doubtSettings doubt = 1 << iota
	// doubtNames is for the search path, the role and the temporary tables.
	doubtNames
	// doubtStrings is for standard_conforming_strings and client_encoding.
	doubtStrings
	// doubtLiterals is for probe.State.Literals.
	doubtLiterals
	// doubtGrammar is for probe.State.Grammar. Only a statement that names one of its settings puts
	// it in doubt, and doubtAll leaves it out. They are changed very rarely, and doubting them after
	// every RESET ALL or unknown function would make all that is prepared then private for good.
	doubtGrammar

	doubtAll = doubtSettings | doubtNames | doubtStrings | doubtLiterals
)

// doubtOf returns what a change to a setting puts in doubt.
func doubtOf(set analysis.Set) doubt {
	setting := set.Name
	switch {
	case set.OfAnySetting():
		return doubtAll
	case probe.ResolvesNames(setting):
		return doubtSettings | doubtNames
	case setting == "standard_conforming_strings", setting == "client_encoding":
		return doubtSettings | doubtStrings | doubtLiterals | doubtGrammar
	case probe.IsGrammar(setting):
		return doubtSettings | doubtLiterals | doubtGrammar
	case setting == "transaction_isolation", setting == "default_transaction_isolation":
		return doubtSettings
	case probe.IsKeyed(setting):
		return doubtSettings | doubtLiterals
	}
	return 0
}

// A sum is a hash of some settings that may not be known. The zero sum is not.
type sum struct {
	hash  uint64
	known bool
}

func knownSum(hash uint64) sum { return sum{hash: hash, known: true} }

// locks is what is known of the advisory locks that a session holds beyond its transaction.
//
// Programs take an advisory lock in order to read what its last holder wrote, who may be any process.
// So a session that may hold one reads from the database.
type locks uint8

const (
	noLocks locks = iota
	locksInDoubt
	locksHeld
)
