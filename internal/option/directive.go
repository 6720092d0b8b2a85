package option

import (
	"fmt"
	"strings"
	"time"
)

// A Directive is what a statement's comments say to the cache, for code that cannot reach the context:
//
//	SELECT * FROM products /* querycache: ttl=30s tags=a,b */
//
// It never changes.
type Directive struct {
	Marking          Marking
	Options          List
	SkipInvalidation bool
}

// NoDirective is that of a statement which has none.
var NoDirective = &Directive{}

// ParseDirective reads a statement's comments, which come with their delimiters. A word that it
// does not know becomes the error of the options.
func ParseDirective(comments []string) *Directive {
	directive := NoDirective
	for _, comment := range comments {
		body := strings.TrimSuffix(comment[len("/*"):], "*/") // A line comment's "--" is as long.
		words, isDirective := strings.CutPrefix(strings.TrimSpace(body), "querycache:")
		if !isDirective {
			continue
		}
		if directive == NoDirective {
			directive = &Directive{Marking: Cacheable}
		}
		directive.read(words)
	}
	return directive
}

// read adds the words of one comment.
func (d *Directive) read(words string) {
	var options []Option
	for word := range strings.FieldsSeq(words) {
		switch word {
		case "on":
			// Any directive marks its query, unless it says off.
		case "off":
			d.Marking = NotCacheable
		case "skip-invalidation":
			d.SkipInvalidation = true
		default:
			options = append(options, parseOption(word))
		}
	}
	d.Options = d.Options.With(options)
}

func parseOption(word string) Option {
	name, value, _ := strings.Cut(word, "=")
	duration, err := time.ParseDuration(value)
	switch {
	case name == "tags" && value != "":
		return Tags(strings.Split(value, ","))
	case name == "ttl" && err == nil:
		return TTL(duration)
	case name == "failsafe" && err == nil:
		return FailSafe(duration)
	}
	return Option{Err: fmt.Errorf("%.40q is not on, off, ttl=1m, failsafe=1h, tags=a,b or skip-invalidation", word)}
}
