package analysis

import "strings"

// maxStoredDepth bounds the recursion of a storedReader. One level of SQL makes several in a stored tree.
const maxStoredDepth = 20 * maxDepth

// readStoredTree returns a node with a child for each tree in the text. It reports false if one is
// too deep to read.
func readStoredTree(text string) (root *node, ok bool) {
	r := storedReader{text: text}
	root = &node{kids: r.items(0)}
	return root, !r.tooDeep
}

// A storedReader turns the text form of a pg_node_tree into nodes. That is made of "(item ...)" and
// "{KIND :field value ...}":
//
//	({QUERY :commandType 1 :rtable ({RANGETBLENTRY :rtekind 0 :relid 16385})})
type storedReader struct {
	text    string
	pos     int
	tooDeep bool
}

// token returns the next bracket or word, or "" at the end of the text.
func (r *storedReader) token() string {
	for r.pos < len(r.text) && isSpace(r.text[r.pos]) {
		r.pos++
	}
	start := r.pos
	for ; r.pos < len(r.text); r.pos++ {
		switch r.text[r.pos] {
		case '\\': // it protects a bracket or a space in a name
			r.pos = min(r.pos+1, len(r.text)-1)
		case '(', ')', '{', '}':
			if r.pos == start {
				r.pos++
			}
			return r.text[start:r.pos]
		case ' ', '\n', '\t':
			return r.text[start:r.pos]
		}
	}
	return r.text[start:]
}

// value reads what begins with token.
func (r *storedReader) value(token string, depth int) node {
	if depth > maxStoredDepth {
		r.tooDeep = true
		r.pos = len(r.text)
		return node{text: token}
	}
	switch token {
	case "(":
		return node{kids: r.items(depth + 1)}
	case "{":
		kind := r.token()
		return node{name: kind, kids: r.fields(depth + 1)}
	default:
		return node{text: token}
	}
}

// items reads the rest of a list.
func (r *storedReader) items(depth int) []node {
	var items []node
	for token := r.token(); token != ")" && token != ""; token = r.token() {
		items = append(items, r.value(token, depth))
	}
	return items
}

// fields reads the rest of a node. A name of the user's may begin with a colon, so the token
// after a field's name is always its value.
func (r *storedReader) fields(depth int) []node {
	var fields []node
	for token := r.token(); token != "}" && token != ""; token = r.token() {
		name, startsField := strings.CutPrefix(token, ":")
		if !startsField { // more of the last field, such as the bytes of a constant
			more := r.value(token, depth)
			if len(fields) > 0 {
				last := &fields[len(fields)-1]
				last.kids = append(last.kids, more)
			}
			continue
		}
		value := r.value(r.token(), depth)
		isScalar := value.text != ""
		switch {
		case !isScalar:
			fields = append(fields, node{name: name, kids: []node{value}})
		case storedScalars[name]:
			fields = append(fields, node{name: name, text: value.text})
		}
	}
	return fields
}
