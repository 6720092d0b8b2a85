package analysis

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// A Name refers to a database object: by name in SQL text, by OID in a stored tree.
type Name struct {
	Schema string // empty when the search path decides
	Name   string
	OID    uint32
}

// HasOID reports whether the name is resolved already, so that the search path has no say in it.
func (n Name) HasOID() bool { return n.OID != 0 }

// String spells the name as SQL would, quoting parts that are not plain lower case.
func (n Name) String() string {
	if n.Schema == "" {
		return quote(n.Name)
	}
	return quote(n.Schema) + "." + quote(n.Name)
}

// Covers reports whether n, which may be bare, stands for the qualified name other.
func (n Name) Covers(other Name) bool {
	return n.Name == other.Name && (n.Schema == "" || n.Schema == other.Schema)
}

func quote(part string) string {
	const plainCharacters = "abcdefghijklmnopqrstuvwxyz0123456789_"
	plain := part != "" && !isDigit(part[0]) && strings.Trim(part, plainCharacters) == ""
	if plain {
		return part
	}
	return alwaysQuote(part)
}

func alwaysQuote(part string) string { return `"` + strings.ReplaceAll(part, `"`, `""`) + `"` }

// nameOf makes a Name of the parts of a dotted name. It drops a leading database, which the server
// accepts only if it is the current one.
func nameOf(parts []string) Name {
	n := len(parts)
	switch n {
	case 0:
		return Name{}
	case 1:
		return Name{Name: parts[0]}
	default:
		return Name{Schema: parts[n-2], Name: parts[n-1]}
	}
}

// ParseName reads a name as SQL spells it: orders, sales.orders or "Sales"."Orders".
func ParseName(s string) (Name, error) {
	const maxParts = 3 // database.schema.name
	parts, ok := splitNames(s, ".")
	if !ok || len(parts) > maxParts {
		return Name{}, fmt.Errorf(`%q is not a name: write it as in SQL, such as orders or sales."Orders"`, s)
	}
	return nameOf(parts), nil
}

// ParsePath reads a value of search_path. It reports false unless that is a list of identifiers.
func ParsePath(s string) ([]string, bool) { return splitNames(s, ",") }

// splitNames reads one or more identifiers with the separator between them, and returns them as the
// catalog would hold them. It reports false if s holds anything else.
func splitNames(s, separator string) (parts []string, ok bool) {
	t := tokenizer{sql: s}
	for {
		kind, token := t.nextCode()
		switch {
		case kind == tokenWord:
			parts = append(parts, truncate(foldCase(token)))
		case kind == tokenQuoted && token != `""`:
			unquoted := strings.ReplaceAll(token[1:len(token)-1], `""`, `"`)
			parts = append(parts, truncate(unquoted))
		default:
			return nil, false
		}

		kind, token = t.nextCode()
		if token != separator {
			return parts, kind == tokenEnd
		}
	}
}

// foldCase lowers ASCII letters only, as the server does in UTF-8.
func foldCase(s string) string {
	b := []byte(s)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] = lower(c)
		}
	}
	return string(b)
}

// truncate cuts an identifier to the server's length, between characters.
func truncate(s string) string {
	const maxIdentifier = 63 // NAMEDATALEN - 1
	if len(s) <= maxIdentifier {
		return s
	}
	end := maxIdentifier
	for end > 0 && !utf8.RuneStart(s[end]) {
		end--
	}
	return s[:end]
}
