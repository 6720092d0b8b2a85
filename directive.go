package querycache

import (
	"fmt"
	"strings"
	"time"
)

// directiveOf reads comments such as /* querycache: ttl=30s tags=a,b */, which mark a statement
// where the context is out of reach.
func directiveOf(comments []string) *marks {
	directive := &noMarks
	for _, comment := range comments {
		words, ok := strings.CutPrefix(strings.TrimSpace(strings.TrimSuffix(comment[2:], "*/")), "querycache:")
		if !ok {
			continue
		}
		if directive == &noMarks {
			directive = &marks{marking: markedCacheable}
		}
		var opts []Option
		for word := range strings.FieldsSeq(words) {
			name, value, _ := strings.Cut(word, "=")
			d, err := time.ParseDuration(value)
			switch {
			case word == "on":
			case word == "off":
				directive.marking = markedNotCacheable
			case word == "skip-invalidation":
				directive.skipInvalidation = true
			case name == "tags" && value != "":
				opts = append(opts, Tags(strings.Split(value, ",")...))
			case name == "ttl" && err == nil:
				opts = append(opts, TTL(d))
			case name == "failsafe" && err == nil:
				opts = append(opts, FailSafe(d))
			default:
				opts = append(opts, Option{err: fmt.Errorf("%.40q is not on, off, ttl=1m, failsafe=1h, tags=a,b or skip-invalidation", word)})
			}
		}
		directive.options = directive.options.with(opts)
	}
	return directive
}
