package analysis

import "strings"

// This file finds the fields that a trigger function may change in the row being written. A pin on any
// other column still holds after the trigger. With this common body, an UPDATE by id stays a write of
// one row:
//
//	BEGIN NEW.updated_at := now(); RETURN NEW; END

// returnsOwnRow reports whether every RETURN gives back NEW, OLD or NULL, and those have no other names.
func returnsOwnRow(body string) bool {
	tokens := codeTokens(body)
	for i, token := range tokens {
		if tokens[i:].startWith("alias", "for") {
			return false
		}
		if !token.is("return") {
			continue
		}
		value := tokens[i+1:]
		ownRow := value.startWith("new", ";") || value.startWith("old", ";") || value.startWith("null", ";") ||
			value.startWith("coalesce", "(", "new", ",", "old", ")", ";")
		if !ownRow {
			return false
		}
	}
	return true
}

// returnsOldOrNull reports whether some RETURN gives back OLD or NULL.
func returnsOldOrNull(body string) bool {
	tokens := codeTokens(body)
	for i := range tokens {
		if tokens[i:].startWith("return", "old") || tokens[i:].startWith("return", "null") {
			return true
		}
	}
	return false
}

// assignedFields returns the fields that a trigger function assigns to, in any record, and whether one is
// of OLD. known is false if the function may change NEW or OLD in another way.
func assignedFields(tree *node) (fields []string, ofOld, known bool) {
	function := tree.unwrap().get("PLpgSQL_function")
	// The datums are the function's variables and their fields. Statements refer to them by index.
	datums := function.get("datums").list()
	triggerRows := 0
	for _, datum := range datums {
		if isTriggerRow(datum.unwrap()) {
			triggerRows++
		}
	}
	if triggerRows != 2 { // another variable is called NEW or OLD
		return nil, false, false
	}

	known = true
	function.each(func(n *node) {
		// A target is given as a datum of its own, or as an index.
		targetIsDatum := n.name == "var" || n.name == "target" && n.text == ""
		targetIsIndex := n.name == "varno" || n.name == "target"
		switch {
		case n.name == "PLpgSQL_stmt_call": // it may have INOUT arguments
			known = false
		case targetIsDatum:
			known = known && !isTriggerRow(n.unwrap())
		case targetIsIndex:
			i := n.num()
			if i >= len(datums) || isTriggerRow(datums[i].unwrap()) {
				known = false
				return
			}
			field := datums[i].str("PLpgSQL_recfield", "fieldname")
			if field != "" {
				fields = append(fields, field)
				record := datums[i].num("PLpgSQL_recfield", "recparentno")
				ofOld = ofOld || record >= len(datums) || isWord(datums[record].unwrap().str("refname"), "old")
			}
		case n.name != "refname" && strings.Contains(n.text, placeholder): // it may stand for NEW.a.b
			known = false
		}
	})
	if !known {
		return nil, false, false
	}
	return fields, ofOld, true
}

func isTriggerRow(datum *node) bool { return isWord(datum.str("refname"), "new", "old") }
