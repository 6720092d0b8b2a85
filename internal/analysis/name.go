package analysis

import (
	"fmt"
	"strings"
)

// A Name refers to a database object: by name in SQL text, by OID in a stored tree.
type Name struct {
	Schema string // empty when the search path decides
	Name   string
	OID    uint32
}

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
	if part != "" && !isDigit(part[0]) && strings.Trim(part, "abcdefghijklmnopqrstuvwxyz0123456789_") == "" {
		return part
	}
	return `"` + strings.ReplaceAll(part, `"`, `""`) + `"`
}

func nameOf(parts []string) Name {
	switch n := len(parts); n {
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
	parts, ok := splitNames(s, ".")
	if !ok || len(parts) == 0 || len(parts) > 3 {
		return Name{}, fmt.Errorf(`%q is not a name: write it as in SQL, such as orders or sales."Orders"`, s)
	}
	return nameOf(parts), nil
}

// ParsePath reads a value of search_path.
func ParsePath(s string) ([]string, bool) { return splitNames(s, ",") }

func splitNames(s, separator string) (parts []string, ok bool) {
	t := tokenizer{sql: s}
	for {
		switch kind, token := t.nextCode(); {
		case kind == tokenWord:
			parts = append(parts, truncate(foldCase(token)))
		case kind == tokenQuoted && len(token) > 2:
			parts = append(parts, truncate(strings.ReplaceAll(token[1:len(token)-1], `""`, `"`)))
		default:
			return nil, false
		}
		if kind, token := t.nextCode(); token != separator {
			return parts, kind == tokenEnd
		}
	}
}

// foldCase lowers ASCII letters only, as the server does in UTF-8.
func foldCase(s string) string {
	b := []byte(s)
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			b[i] = c | 0x20
		}
	}
	return string(b)
}

// truncate cuts an identifier to the server's 63 bytes, between characters.
func truncate(s string) string {
	n := 63
	if len(s) <= n {
		return s
	}
	for n > 0 && s[n]&0xC0 == 0x80 {
		n--
	}
	return s[:n]
}
