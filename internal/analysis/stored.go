package analysis

import "strconv"

// Stored is what a pg_node_tree does: a view, a rule, a default, a policy or a constraint.
// The server has resolved its names already, so they are OIDs. Reading these trees, unlike
// asking the server to print them as SQL, takes no lock on the user's tables.
type Stored struct {
	Facts
	// From are the relations in the outermost FROM, which a write to a view goes to.
	From []Name
	// Outline is that of a view's query, if it has one.
	Outline *Query
	// Numbers are the attnums of all the columns that it uses, of whichever relation. Zero or less is
	// a whole row or a system column.
	Numbers []int
}

// Numbers that stand in stored trees. They are the same in every supported version of PostgreSQL.
const (
	rangeIsRelation = "0" // RTE_RELATION

	commandUpdate = "2" // CMD_UPDATE
	commandInsert = "3" // CMD_INSERT
	commandDelete = "4" // CMD_DELETE

	firstNonClockValue = 9 // SVFOP_CURRENT_ROLE, which follows CURRENT_DATE and its relatives

	columnXmin     = -2
	columnTableOID = -6

	oidCurrentSetting       = 2077
	oidCurrentSettingOrNull = 3294
	oidSetConfig            = 2078

	typeText    = "25"
	typeVarchar = "1043"
)

// storedScalars are the scalar fields that are looked at. The reader drops all others, which
// are most of a tree, so a field that is to be used must be listed here.
var storedScalars = map[string]bool{
	"commandType": true, "resultRelation": true, "rtekind": true, "relid": true, "inh": true, "inFromCl": true,
	"funcid": true, "opfuncid": true, "aggfnoid": true, "winfnoid": true, "resulttype": true,
	"consttype": true, "constvalue": true, "op": true, "varattno": true, "typid": true,
	// These are for outline_stored.go.
	"varno": true, "varlevelsup": true, "rtindex": true, "jointype": true, "opno": true, "boolop": true, "all": true,
	"nulltesttype": true, "booltesttype": true, "subLinkType": true, "constisnull": true, "ctename": true,
	"resjunk": true, "ressortgroupref": true, "hasDistinctOn": true, "hasRecursive": true,
}

// AnalyzeStored reads the text form of a pg_node_tree, or of several with spaces between them.
func AnalyzeStored(text string) *Stored {
	s := new(Stored)
	root, ok := readStoredTree(text)
	if !ok {
		s.setOpaque("its definition is nested too deeply")
		return s
	}
	root.each(s.visit)
	for _, entry := range root.unwrap().get("QUERY", "rtable").unwrap().list() {
		if entry.str("rtekind") == rangeIsRelation && entry.is("inFromCl") {
			s.From = append(s.From, oidAt(&entry, "relid"))
		}
	}
	if root.unwrap().has("QUERY") {
		s.Outline = outlineStored(root.unwrap().get("QUERY"))
	}
	return s
}

// visit adds what n itself names and does. Names in capitals are kinds of node, and the others fields.
func (s *Stored) visit(n *node) {
	switch n.name {
	case "QUERY":
		s.addTarget(n)
	case "RANGETBLENTRY":
		// Before version 16 a view lists itself as OLD and NEW, which reads nothing more.
		if n.str("rtekind") == rangeIsRelation {
			s.Reads = append(s.Reads, Read{Name: oidAt(n, "relid"), Only: !n.is("inh")})
		}
	case "FUNCEXPR":
		s.addCall(n)
	case "opfuncid", "aggfnoid", "winfnoid":
		s.Calls = append(s.Calls, Call{Name: oidAt(n)})
	case "opnos": // the operators of a row comparison
		for _, operator := range n.unwrap().list() {
			s.Operators = appendUnlessRecent(s.Operators, oidAt(&operator))
		}
	case "COERCETODOMAIN":
		s.Casts = append(s.Casts, Cast{Type: oidAt(n, "resulttype")})
	case "COERCEVIAIO": // a cast that prints its operand and reads it back
		value, isConstant := constantText(n.get("arg").unwrap())
		mayNameClock := !isConstant || NamesClock(value)
		s.Casts = append(s.Casts, Cast{Type: oidAt(n, "resulttype"), Operand: Operand{Computed: mayNameClock}})
	case "CONST":
		value, isText := constantText(n)
		if isText && NamesClock(value) {
			s.setUncacheable(ReasonClock)
		}
	case "SQLVALUEFUNCTION":
		if n.num("op") < firstNonClockValue {
			s.setUncacheable(ReasonClock)
		} else {
			s.ReadsRole = true
		}
	case "TABLEFUNC":
		s.addTypesFilledFromText(n.get("coltypes"))
	case "funccoltypes":
		s.addTypesFilledFromText(n)
	case "JSONRETURNING":
		s.Casts = append(s.Casts, Cast{Type: oidAt(n, "typid"), Operand: Operand{Computed: true}})
	case "ROWMARKCLAUSE":
		s.setUncacheable(reasonLocks)
	case "TABLESAMPLECLAUSE":
		s.setUncacheable(reasonSample)
	case "varattno":
		number := n.num()
		s.Numbers = appendUnlessRecent(s.Numbers, number)
		isSystemColumn := number < 0
		if isSystemColumn && number != columnXmin && number != columnTableOID { // those two hold still
			s.setUncacheable(reasonSystem)
		}
	}
}

// addTypesFilledFromText records the column types of XMLTABLE, or of a function such as jsonb_to_record.
func (s *Stored) addTypesFilledFromText(types *node) {
	for _, item := range types.unwrap().list() {
		name := oidAt(&item)
		if name.HasOID() { // the list begins with a letter: (o 23 25)
			s.Casts = append(s.Casts, Cast{Type: name, Operand: Operand{Computed: true}})
		}
	}
}

// addTarget records the relation that a query writes, if it writes one.
func (s *Stored) addTarget(query *node) {
	entries := query.get("rtable").unwrap().list()
	target := query.num("resultRelation") // counted from 1, and 0 in a SELECT
	if target < 1 || target > len(entries) {
		return
	}
	var op Op
	switch query.str("commandType") {
	case commandUpdate:
		op = Update
	case commandInsert:
		op = Insert
		if query.has("onConflict", "ONCONFLICTEXPR") {
			op |= Update
		}
	case commandDelete:
		op = Delete
	default: // MERGE
		op = Insert | Update | Delete
	}
	s.Writes = append(s.Writes, Write{Name: oidAt(&entries[target-1], "relid"), Op: op})
}

func (s *Stored) addCall(n *node) {
	call := Call{Name: oidAt(n, "funcid")}
	oid := call.Name.OID
	namesSetting := oid == oidCurrentSetting || oid == oidCurrentSettingOrNull || oid == oidSetConfig
	args := n.get("args").unwrap().list()
	if namesSetting && len(args) > 0 {
		setting, _ := constantText(&args[0])
		call.Setting = foldCase(setting)
	}
	s.Calls = append(s.Calls, call)
}

// oidAt returns the OID at a path as a name, or the zero Name if there is no number there.
func oidAt(n *node, path ...string) Name {
	oid, _ := strconv.ParseUint(n.str(path...), 10, 32)
	return Name{OID: uint32(oid)}
}

// constantText decodes a constant of type text or varchar, and reports false for any other node.
// The value is its length and then its bytes in decimal, of which the first four are a header.
// This is 'now':
//
//	:constvalue 7 [ 28 0 0 0 110 111 119 ]
func constantText(n *node) (string, bool) {
	const before, after = 5, 1 // "[" and the header, and "]"
	typ := n.str("consttype")
	isText := n.name == "CONST" && (typ == typeText || typ == typeVarchar)
	items := n.get("constvalue").list()
	if !isText || len(items) < before+after {
		return "", false
	}
	var value []byte
	for _, item := range items[before : len(items)-after] {
		value = append(value, byte(item.num()))
	}
	return string(value), true
}
