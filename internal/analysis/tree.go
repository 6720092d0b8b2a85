package analysis

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// A node is a piece of a parse tree. The parser gives JSON, in which the table of "SELECT FROM t" is
//
//	"fromClause": [{"RangeVar": {"relname": "t", "inh": true}}]
//
// Each object, array and scalar there is a node. The tree has no Go types for PostgreSQL's kinds of
// node, so a walk still meets every child of a kind that it does not know.
//
// A nil node has nothing in it, and the methods that read a node accept one. So a path can be
// followed without a check at each step.
type node struct {
	name string // the field or kind of node that it stands under; empty in a list
	text string // the value of a scalar
	kids []node
}

// get follows a path of names. It returns nil if one is absent.
func (n *node) get(path ...string) *node {
	for _, name := range path {
		kids := n.list()
		n = nil
		for i := range kids {
			if kids[i].name == name {
				n = &kids[i]
				break
			}
		}
	}
	return n
}

// has reports whether there is a node at a path.
func (n *node) has(path ...string) bool { return n.get(path...) != nil }

// list returns the items of an array, or the fields of an object.
func (n *node) list() []node {
	if n == nil {
		return nil
	}
	return n.kids
}

// str returns the scalar at a path, or "" if it is absent.
func (n *node) str(path ...string) string {
	scalar := n.get(path...)
	if scalar == nil {
		return ""
	}
	return scalar.text
}

// is returns the boolean at a path, or false if it is absent.
func (n *node) is(path ...string) bool { return n.str(path...) == "true" }

// num returns the number at a path, or zero if it is absent, which is how the parser writes zero.
func (n *node) num(path ...string) int {
	v, _ := strconv.Atoi(n.str(path...))
	return v
}

// unwrap returns the only child of {"Kind": {...}}, which is named for its kind. For any other node
// it returns an empty one, never nil.
func (n *node) unwrap() *node {
	if len(n.list()) != 1 {
		return &node{}
	}
	return &n.kids[0]
}

// words returns the values in a list of String nodes, with "" for anything else.
func (n *node) words() []string {
	words := make([]string, len(n.list()))
	for i := range words {
		words[i] = n.kids[i].str("String", "sval")
	}
	return words
}

// each calls visit for n and everything under it.
func (n *node) each(visit func(*node)) {
	if n == nil {
		return
	}
	visit(n)
	for i := range n.kids {
		n.kids[i].each(visit)
	}
}

// contains reports whether n or anything under it has this name.
func (n *node) contains(name string) bool {
	found := false
	n.each(func(n *node) { found = found || n.name == name })
	return found
}

// decode fills n from the decoder's next value.
func (n *node) decode(d *json.Decoder) error {
	token, err := d.Token()
	if err != nil {
		return err
	}
	switch value := token.(type) {
	case string:
		n.text = value
	case json.Number:
		n.text = string(value)
	case bool:
		n.text = strconv.FormatBool(value)
	case json.Delim:
		return n.decodeKids(d, value == '{')
	}
	return nil
}

// decodeKids reads the rest of an object, whose children are named, or of an array.
func (n *node) decodeKids(d *json.Decoder, named bool) error {
	for d.More() {
		var kid node
		if named {
			key, err := d.Token()
			if err != nil {
				return err
			}
			kid.name, _ = key.(string)
		}
		if err := kid.decode(d); err != nil {
			return err
		}
		n.kids = append(n.kids, kid)
	}
	_, err := d.Token() // the closing bracket
	return err
}

// parseTree runs one of the parsers and reads its JSON. The text must have passed Scan's check of depth.
func parseTree(parse func(string) (string, error), sql string) (root *node, err error) {
	defer func() {
		p := recover()
		if p != nil {
			root = nil
			err = fmt.Errorf("the parser failed: %v", p)
		}
	}()
	text, err := parse(sql)
	if err != nil {
		return nil, err
	}
	d := json.NewDecoder(strings.NewReader(text))
	d.UseNumber()
	root = new(node)
	return root, root.decode(d)
}

// parseShape returns the tree of each statement in a text.
func parseShape(text *Text) ([]*node, error) {
	if text.Err != nil {
		return nil, text.Err
	}
	tree, err := parseTree(parseSQL, text.Shape)
	if err != nil && strings.Contains(err.Error(), "precision for type float") {
		// float(0) is the one place where the grammar refuses a blank.
		tree, err = parseTree(parseSQL, strings.ReplaceAll(text.Shape, "(0)", "(1)"))
	}
	var statements []*node
	for _, raw := range tree.get("stmts").list() {
		statements = append(statements, raw.get("stmt").unwrap())
	}
	return statements, err
}

// dottedName returns the name that a list of String nodes spells.
func dottedName(parts *node) Name { return nameOf(parts.words()) }

// lastWord returns the last part of a dotted name, or "" if that is a star or a subscript.
func lastWord(parts *node) string { return dottedName(parts).Name }

// relationName returns the name in a RangeVar.
func relationName(relation *node) Name {
	return Name{Schema: relation.str("schemaname"), Name: relation.str("relname")}
}

// castType returns the type of a TypeCast or, if it converts to an array, that of the elements.
func castType(cast *node) Name { return dottedName(cast.get("typeName", "names")) }

// castsToArray reports whether a TypeCast converts to an array.
func castsToArray(cast *node) bool { return cast.has("typeName", "arrayBounds") }
