package analysis

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
)

// A node is a piece of a parse tree. It has no schema, so a walk meets every child of a
// node that it does not know. The methods accept a nil node, which has nothing in it.
type node struct {
	name string // the field or node type that it stands under; empty in a list
	text string // the value of a scalar
	kids []node
}

// get follows a path of names.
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

func (n *node) list() []node {
	if n == nil {
		return nil
	}
	return n.kids
}

func (n *node) str(path ...string) string {
	if n = n.get(path...); n == nil {
		return ""
	}
	return n.text
}

func (n *node) is(path ...string) bool { return n.str(path...) == "true" }

// num returns zero for an absent number, which is how the parser writes zero.
func (n *node) num(path ...string) int {
	v, _ := strconv.Atoi(n.str(path...))
	return v
}

// only unwraps {"Type": {...}}.
func (n *node) only() *node {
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

// parseTree runs one of the parsers and reads its JSON.
func parseTree(parse func(string) (string, error), sql string) (root *node, err error) {
	defer func() {
		if p := recover(); p != nil {
			root, err = nil, fmt.Errorf("the parser failed: %v", p)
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

func (n *node) decode(d *json.Decoder) error {
	token, err := d.Token()
	switch value := token.(type) {
	case string:
		n.text = value
	case json.Number:
		n.text = string(value)
	case bool:
		n.text = strconv.FormatBool(value)
	case json.Delim:
		for d.More() {
			var kid node
			if value == '{' {
				if token, err = d.Token(); err != nil {
					return err
				}
				kid.name, _ = token.(string)
			}
			if err = kid.decode(d); err != nil {
				return err
			}
			n.kids = append(n.kids, kid)
		}
		_, err = d.Token()
	}
	return err
}
