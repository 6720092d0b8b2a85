package analysis

import (
	"strconv"
	"strings"
)

// Stored is what a pg_node_tree does: a view, a rule, a default, a policy or a constraint.
// The server has resolved its names already, so they are OIDs. Reading these trees, unlike
// asking the server to print them as SQL, takes no lock on the user's tables.
type Stored struct {
	Facts
	// From are the relations in the outermost FROM, which a write to a view goes to.
	From []Name
}

// AnalyzeStored reads the text form of a pg_node_tree.
func AnalyzeStored(text string) *Stored {
	s := new(Stored)
	r := storedReader{text: text}
	root := node{kids: r.items(0)}
	if r.tooDeep {
		s.obscure("its definition is nested too deeply")
		return s
	}
	root.each(s.visit)
	for _, entry := range root.only().get("QUERY", "rtable").only().list() {
		if entry.str("rtekind") == "0" && entry.is("inFromCl") {
			s.From = append(s.From, oidAt(&entry, "relid"))
		}
	}
	return s
}

func oidAt(n *node, path ...string) Name {
	oid, _ := strconv.ParseUint(n.str(path...), 10, 32)
	return Name{OID: uint32(oid)}
}

// The OIDs of built-in functions never change.
const (
	oidCurrentSetting        = 2077
	oidCurrentSettingOrEmpty = 3294
	oidSetConfig             = 2078
	firstNonClockValue       = 9 // SVFOP_CURRENT_ROLE
)

func (s *Stored) visit(n *node) {
	switch n.name {
	case "QUERY":
		s.query(n)
	case "RANGETBLENTRY":
		// Before version 16 a view lists itself as OLD and NEW, which reads nothing more.
		if n.str("rtekind") == "0" {
			s.Reads = append(s.Reads, Read{Name: oidAt(n, "relid"), Only: !n.is("inh")})
		}
	case "FUNCEXPR":
		s.call(n)
	case "opfuncid", "aggfnoid", "winfnoid":
		s.Calls = append(s.Calls, Call{Name: oidAt(n), Args: AnyArgs})
	case "opnos":
		for _, operator := range n.only().list() {
			s.Operators = add(s.Operators, oidAt(&operator))
		}
	case "COERCETODOMAIN":
		s.Casts = append(s.Casts, Cast{Type: oidAt(n, "resulttype")})
	case "COERCEVIAIO":
		value, constant := constantText(n.get("arg").only())
		s.Casts = append(s.Casts, Cast{Type: oidAt(n, "resulttype"), Operand: Operand{Computed: !constant || NamesClock(value)}})
	case "CONST":
		if value, ok := constantText(n); ok && NamesClock(value) {
			s.refuse(ReasonClock)
		}
	case "SQLVALUEFUNCTION":
		if n.num("op") < firstNonClockValue {
			s.refuse(ReasonClock)
		} else {
			s.ReadsRole = true
		}
	case "TABLEFUNC":
		s.filledFromText(n.get("coltypes"))
	case "funccoltypes":
		s.filledFromText(n)
	case "JSONRETURNING":
		s.Casts = append(s.Casts, Cast{Type: oidAt(n, "typid"), Operand: Operand{Computed: true}})
	case "ROWMARKCLAUSE":
		s.refuse(reasonLocks)
	case "TABLESAMPLECLAUSE":
		s.refuse(reasonSample)
	case "varattno":
		if number := n.num(); number < 0 && number != -2 && number != -6 { // xmin and tableoid hold still
			s.refuse(reasonSystem)
		}
	}
}

// filledFromText records the column types of XMLTABLE, or of a function such as jsonb_to_record.
func (s *Stored) filledFromText(types *node) {
	for _, item := range types.only().list() {
		if name := oidAt(&item); name.OID != 0 { // the list begins with a letter
			s.Casts = append(s.Casts, Cast{Type: name, Operand: Operand{Computed: true}})
		}
	}
}

func (s *Stored) query(n *node) {
	var op Op
	switch n.str("commandType") {
	case "2":
		op = Update
	case "3":
		if op = Insert; n.get("onConflict", "ONCONFLICTEXPR") != nil {
			op |= Update
		}
	case "4":
		op = Delete
	default:
		op = Insert | Update | Delete
	}
	if entries, i := n.get("rtable").only().list(), n.num("resultRelation"); 0 < i && i <= len(entries) {
		s.Writes = append(s.Writes, Write{Name: oidAt(&entries[i-1], "relid"), Op: op})
	}
}

func (s *Stored) call(n *node) {
	call := Call{Name: oidAt(n, "funcid"), Args: AnyArgs}
	args := n.get("args").only().list()
	if oid := call.Name.OID; len(args) > 0 && (oid == oidCurrentSetting || oid == oidCurrentSettingOrEmpty || oid == oidSetConfig) {
		setting, _ := constantText(&args[0])
		call.Setting = foldCase(setting)
	}
	s.Calls = append(s.Calls, call)
}

// constantText decodes a constant of type text or varchar: its length, then its bytes in
// decimal between square brackets, of which the first four are a header.
func constantText(n *node) (string, bool) {
	const text, varchar, header = "25", "1043", 4
	bytes := n.get("constvalue").list()
	if kind := n.str("consttype"); n.name != "CONST" || kind != text && kind != varchar || len(bytes) < header+2 {
		return "", false
	}
	var value []byte
	for _, b := range bytes[header+1 : len(bytes)-1] {
		value = append(value, byte(b.num()))
	}
	return string(value), true
}

// A storedReader turns "{TYPE :field value ...}" and "(item ...)" into nodes.
type storedReader struct {
	text    string
	pos     int
	tooDeep bool
}

func (r *storedReader) token() string {
	for r.pos < len(r.text) && isSpace(r.text[r.pos]) {
		r.pos++
	}
	start := r.pos
	for ; r.pos < len(r.text); r.pos++ {
		switch r.text[r.pos] {
		case '\\':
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
	switch {
	case depth > 20*maxDepth:
		r.tooDeep, r.pos = true, len(r.text)
	case token == "(":
		return node{kids: r.items(depth + 1)}
	case token == "{":
		return node{name: r.token(), kids: r.fields(depth + 1)}
	}
	return node{text: token}
}

func (r *storedReader) items(depth int) (items []node) {
	for token := r.token(); token != ")" && token != ""; token = r.token() {
		items = append(items, r.value(token, depth))
	}
	return items
}

// fields reads a node's fields. A name of the user's may begin with a colon, so the token
// after a field's name is always its value.
func (r *storedReader) fields(depth int) (fields []node) {
	for token := r.token(); token != "}" && token != ""; token = r.token() {
		name, named := strings.CutPrefix(token, ":")
		if !named { // more of the last field, such as the bytes of a constant
			if v := r.value(token, depth); len(fields) > 0 {
				fields[len(fields)-1].kids = append(fields[len(fields)-1].kids, v)
			}
			continue
		}
		switch v := r.value(r.token(), depth); {
		case v.text == "":
			fields = append(fields, node{name: name, kids: []node{v}})
		case storedScalars[name]:
			fields = append(fields, node{name: name, text: v.text})
		}
	}
	return fields
}

// storedScalars are the scalar fields that visit looks at. The others are most of a tree.
var storedScalars = map[string]bool{
	"commandType": true, "resultRelation": true, "rtekind": true, "relid": true, "inh": true, "inFromCl": true,
	"funcid": true, "opfuncid": true, "aggfnoid": true, "winfnoid": true, "resulttype": true,
	"consttype": true, "constvalue": true, "op": true, "varattno": true, "typid": true,
}
