package catalog

import (
	"fmt"
	"slices"

	"github.com/querycache/querycache/internal/analysis"
)

// A scope is how names resolve at some place: in the statement, or in a view or function that it
// reaches. It is passed by value, so a change holds only for what is followed from there.
// The zero scope is in the statement itself, and searches every schema.
type scope struct {
	// path and exact are as in Names.
	path  []string
	exact bool
	// transitions are the names of a trigger's transition tables, which are in no catalog.
	transitions []string

	// place names the view or function, for messages. It is empty in the statement itself.
	place string
	// routine is the sourceHash of the function whose body this is. See inRoutine.
	routine uint64
	// declared reports the body of a function that the user has declared. What cannot be worked
	// out there is taken to be covered by the declaration.
	declared bool
	// immutableCaller names the IMMUTABLE function that this is in, or is called from, if there is one.
	immutableCaller string

	// outlined reports that the tables read here are in the statement's outline: the scope is that of the
	// statement itself, or of a view that it reads.
	outlined bool
	// perRow reports that this is reached only if the statement's own write has changed a row.
	perRow bool

	// facts are those of the SQL at hand, or nil where there is none.
	facts *analysis.Facts
	// argTypes are the types of the arguments of the function whose body this is.
	argTypes []uint32
}

// searchesEverySchema reports that nothing is known of the path.
func (sc scope) searchesEverySchema() bool { return sc.path == nil }

// inRoutine reports that the scope is in the body of a function, or in something that the body reaches.
func (sc scope) inRoutine() bool { return sc.routine != ownStatement }

// isVariable reports whether a name may be a variable or an argument, and not a column.
func (sc scope) isVariable(name string) bool {
	return sc.facts != nil && slices.Contains(sc.facts.Variables, name)
}

// key is the same for scopes in which the same SQL has the same effects.
func (sc scope) key() string {
	return fmt.Sprintf("%q %t %q %t %t %t", sc.path, sc.exact, sc.transitions, sc.immutableCaller != "", sc.outlined, sc.perRow)
}

// inside returns the scope of an object's definition, which no declaration of a caller covers.
func (sc scope) inside(kind string, name analysis.Name) scope {
	sc.place = kind + " " + name.String()
	sc.declared = false
	sc.outlined = false
	return sc
}

// inEverySchema returns the scope of code whose path is not known. It runs later, or as an owner,
// for whom "$user" and the right to use a schema differ.
func (sc scope) inEverySchema() scope { return sc.withLoosePath(nil) }

func (sc scope) withLoosePath(path []string) scope {
	sc.path = path
	sc.exact = false
	return sc
}

// explain adds the place to a reason.
func (sc scope) explain(reason string) string {
	if sc.place == "" {
		return reason
	}
	return fmt.Sprintf("%s (in %s)", reason, sc.place)
}

// unshadowed returns those of the objects of one name that the server may choose. On an exact path
// that is only the first.
func unshadowed[T any](found []T, sc scope) []T {
	if sc.exact && len(found) > 1 {
		return found[:1]
	}
	return found
}
