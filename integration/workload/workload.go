package workload

import "slices"

// A Workload is one application. It does not change once it is parsed, so goroutines may share it.
type Workload struct {
	// Name is the name of its file, without the extension.
	Name string

	setup []string
	pages []page
}

// A page is what the application does for one request.
type page struct {
	name      string
	weight    int
	variables []variable
	steps     []step
}

// A variable is a "let" line.
type variable struct {
	name   string
	kind   string // "zipf", "any", "next", "text" or "uuid"
	limit  int64  // the greatest value of "zipf" and "any"
	prefix string // what "text" begins with
	source string // the variable that "text" and "uuid" are made from
}

// A step is a line that goes to the database.
type step struct {
	verb      verb
	sql       string
	arguments []string // each is the name of a variable, or a star and the name of a column
}

// A verb is the first word of a step.
type verb string

const (
	verbRead   verb = "read"
	verbExec   verb = "exec"
	verbQuery  verb = "query"
	verbBegin  verb = "begin"
	verbCommit verb = "commit"
)

// readTexts returns the SQL of every read, once each, in the order of the file.
func (w *Workload) readTexts() []string {
	var texts []string
	for _, p := range w.pages {
		for _, s := range p.steps {
			if s.verb == verbRead && !slices.Contains(texts, s.sql) {
				texts = append(texts, s.sql)
			}
		}
	}
	return texts
}
