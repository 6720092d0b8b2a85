package analysis

import (
	"strings"
	"testing"
)

// These trees are cut down to the fields that matter. The tests of package catalog read whole ones
// from a server.
func TestAnalyzeStored(t *testing.T) {
	const (
		table = `{RANGETBLENTRY :alias {ALIAS :aliasname a\ \)b} :rtekind 0 :relid 7 :inh true :inFromCl false}`
		now   = `{CONST :consttype 25 :constvalue 7 [ 28 0 0 0 110 111 119 ]}`
		upper = `{CONST :consttype 25 :constvalue 7 [ 28 0 0 0 65 46 66 ]}` // 'A.B'
	)
	oid := func(n uint32) Name { return Name{OID: n} }
	writing := func(op Op) Stored {
		return Stored{Facts: Facts{Reads: []Read{{Name: oid(7)}}, Writes: []Write{{Name: oid(7), Op: op}}}}
	}
	for tree, want := range map[string]Stored{
		``: {},
		`({QUERY :commandType 1 :resultRelation 0 :rtable (` + table + ` {RANGETBLENTRY :rtekind 0 :relid 8 :inh false :inFromCl true} {RANGETBLENTRY :rtekind 2})})`: {
			Facts: Facts{Reads: []Read{{Name: oid(7)}, {Name: oid(8), Only: true}}}, From: []Name{oid(8)}, Outline: new(Query),
		},
		`{QUERY :commandType 2 :resultRelation 1 :rtable (` + table + `)}`:                              writing(Update),
		`{QUERY :commandType 3 :resultRelation 1 :rtable (` + table + `) :onConflict <>}`:               writing(Insert),
		`{QUERY :commandType 3 :resultRelation 1 :rtable (` + table + `) :onConflict {ONCONFLICTEXPR}}`: writing(Insert | Update),
		`{QUERY :commandType 4 :resultRelation 1 :rtable (` + table + `)}`:                              writing(Delete),
		`{QUERY :commandType 5 :resultRelation 1 :rtable (` + table + `)}`:                              writing(Insert | Update | Delete),

		`{OPEXPR :opfuncid 5} {AGGREF :aggfnoid 6}`:                       {Facts: Facts{Calls: []Call{{Name: oid(5)}, {Name: oid(6)}}}},
		`{FUNCEXPR :funcid 2077 :args (` + upper + `)}`:                   {Facts: Facts{Calls: []Call{{Name: oid(2077), Setting: "a.b"}}}},
		`{TARGETENTRY :resname :opfuncid :expr {WINDOWFUNC :winfnoid 5}}`: {Facts: Facts{Calls: []Call{{Name: oid(5)}}}},
		`{COERCETODOMAIN :resulttype 9}`:                                  {Facts: Facts{Casts: []Cast{{Type: oid(9)}}}},
		`{COERCEVIAIO :arg ` + upper + ` :resulttype 9}`:                  {Facts: Facts{Casts: []Cast{{Type: oid(9)}}}},
		`{COERCEVIAIO :arg {VAR :varattno 1} :resulttype 9}`:              {Numbers: []int{1}, Facts: Facts{Casts: []Cast{{Type: oid(9), Operand: Operand{Computed: true}}}}},
		`{RANGETBLFUNCTION :funccoltypes (o 9)}`:                          {Facts: Facts{Casts: []Cast{{Type: oid(9), Operand: Operand{Computed: true}}}}},

		now:                                     {Facts: Facts{Uncacheable: ReasonClock}},
		`{SQLVALUEFUNCTION :op 8}`:              {Facts: Facts{Uncacheable: ReasonClock}},
		`{SQLVALUEFUNCTION :op 9}`:              {Facts: Facts{ReadsRole: true}},
		`{ROWMARKCLAUSE :rti 1}`:                {Facts: Facts{Uncacheable: reasonLocks}},
		`{TABLESAMPLECLAUSE :args <>}`:          {Facts: Facts{Uncacheable: reasonSample}},
		`{VAR :varattno -1}`:                    {Facts: Facts{Uncacheable: reasonSystem}, Numbers: []int{-1}},
		`{VAR :varattno -2} {VAR :varattno -6}`: {Numbers: []int{-2, -6}},

		strings.Repeat("(", maxStoredDepth+2): {Facts: Facts{Opaque: "its definition is nested too deeply"}},
	} {
		checkEqual(t, tree[:min(len(tree), 200)], *AnalyzeStored(tree), want)
	}
}
