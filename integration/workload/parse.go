package workload

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// Load parses the files that match a pattern of [filepath.Glob]. It is an error if none does.
func Load(pattern string) ([]*Workload, error) {
	paths, err := filepath.Glob(pattern)
	if err != nil {
		return nil, err
	}
	if len(paths) == 0 {
		return nil, fmt.Errorf("no workload matches %s", pattern)
	}
	var workloads []*Workload
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		w, err := Parse(strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)), string(text))
		if err != nil {
			return nil, err
		}
		workloads = append(workloads, w)
	}
	return workloads, nil
}

// Parse reads the text of one workload.
func Parse(name, text string) (*Workload, error) {
	w := &Workload{Name: name}
	for i, line := range strings.Split(text, "\n") {
		if err := w.addLine(strings.TrimSpace(line)); err != nil {
			return nil, fmt.Errorf("%s, line %d: %w", name, i+1, err)
		}
	}
	if len(w.pages) == 0 {
		return nil, fmt.Errorf("%s has no page", name)
	}
	for _, p := range w.pages {
		if p.inTransaction() {
			return nil, fmt.Errorf("%s: the page %q does not commit", name, p.name)
		}
	}
	return w, nil
}

func (w *Workload) addLine(line string) error {
	word, rest, _ := strings.Cut(line, " ")
	switch word {
	case "":
		return nil
	case "setup":
		w.setup = append(w.setup, rest)
		return nil
	case "==":
		return w.addPage(rest)
	}
	if len(w.pages) == 0 {
		return fmt.Errorf("%q comes before the first page", word)
	}
	current := &w.pages[len(w.pages)-1]
	if word == "let" {
		return current.addVariable(strings.Fields(rest))
	}
	return current.addStep(verb(word), rest)
}

func (w *Workload) addPage(heading string) error {
	number, name, _ := strings.Cut(heading, " ")
	weight, err := parsePositive(number)
	if err != nil {
		return err
	}
	w.pages = append(w.pages, page{name: name, weight: int(weight)})
	return nil
}

func parsePositive(text string) (int64, error) {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < 1 {
		return 0, fmt.Errorf("%q is not a positive integer", text)
	}
	return n, nil
}

func (p *page) addVariable(words []string) error {
	if len(words) < 2 {
		return errors.New("let needs a name and a kind")
	}
	v, operands := variable{name: words[0], kind: words[1]}, words[2:]
	// A page's variables are all drawn before its first step, so a second value would hide the first.
	if p.defines(v.name) {
		return fmt.Errorf("the variable %q is defined twice", v.name)
	}
	switch {
	case (v.kind == "zipf" || v.kind == "any") && len(operands) == 1:
		limit, err := parsePositive(operands[0])
		if err != nil {
			return err
		}
		v.limit = limit
	case v.kind == "text" && len(operands) == 2:
		v.prefix, v.source = operands[0], operands[1]
	case v.kind == "uuid" && len(operands) == 1:
		v.source = operands[0]
	case v.kind == "next" && len(operands) == 0:
	default:
		return errors.New("a variable is one of: zipf N, any N, next, text PREFIX y, uuid y")
	}
	if v.source != "" && !p.defines(v.source) {
		return fmt.Errorf("the variable %q is not defined", v.source)
	}
	p.variables = append(p.variables, v)
	return nil
}

func (p *page) addStep(v verb, rest string) error {
	sql, arguments, _ := strings.Cut(rest, " ## ")
	s := step{verb: v, sql: strings.TrimSpace(sql), arguments: strings.Fields(arguments)}
	if err := p.checkStep(s); err != nil {
		return err
	}
	p.steps = append(p.steps, s)
	return nil
}

// checkStep says why s cannot be the page's next step, or returns nil.
func (p *page) checkStep(s step) error {
	switch s.verb {
	case verbBegin:
		if p.inTransaction() {
			return errors.New("begin is inside a transaction")
		}
	case verbCommit:
		if !p.inTransaction() {
			return errors.New("commit is outside a transaction")
		}
	case verbRead, verbExec, verbQuery:
		if s.sql == "" {
			return fmt.Errorf("%s has no SQL", s.verb)
		}
		if s.verb == verbRead && p.inTransaction() {
			return errors.New("a read in a transaction cannot be checked on another connection: use query")
		}
	default:
		return fmt.Errorf("no line begins with %q", s.verb)
	}
	for _, argument := range s.arguments {
		if !strings.HasPrefix(argument, "*") && !p.defines(argument) {
			return fmt.Errorf("the variable %q is not defined", argument)
		}
	}
	return nil
}

func (p *page) defines(name string) bool {
	return slices.ContainsFunc(p.variables, func(v variable) bool { return v.name == name })
}

// inTransaction reports whether the steps so far leave a transaction open.
func (p *page) inTransaction() bool {
	open := false
	for _, s := range p.steps {
		if s.verb == verbBegin || s.verb == verbCommit {
			open = s.verb == verbBegin
		}
	}
	return open
}
