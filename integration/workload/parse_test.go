package workload

import (
	"reflect"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	t.Parallel()
	got, err := Parse("shop", `
		setup CREATE TABLE a (id int)

		== 3 buy a thing
		let x zipf 10
		let name text item x
		read SELECT id FROM a
		begin
		exec DELETE FROM a WHERE id = ANY($1) OR id::text = $2 ## *id name
		commit`)
	if err != nil {
		t.Fatal(err)
	}
	want := &Workload{Name: "shop", setup: []string{"CREATE TABLE a (id int)"}, pages: []page{{
		name:      "buy a thing",
		weight:    3,
		variables: []variable{{name: "x", kind: "zipf", limit: 10}, {name: "name", kind: "text", prefix: "item", source: "x"}},
		steps: []step{
			{verbRead, "SELECT id FROM a", []string{}},
			{verbBegin, "", []string{}},
			{verbExec, "DELETE FROM a WHERE id = ANY($1) OR id::text = $2", []string{"*id", "name"}},
			{verbCommit, "", []string{}},
		},
	}}}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
}

func TestParseRefuses(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"setup SELECT 1":                 "has no page",
		"read SELECT 1":                  "before the first page",
		"== 0 p":                         "not a positive integer",
		"== 1 p\nwrite x":                `line 2: no line begins with "write"`,
		"== 1 p\nread":                   "has no SQL",
		"== 1 p\nlet x":                  "needs a name and a kind",
		"== 1 p\nlet x zipf":             "a variable is one of",
		"== 1 p\nlet x any many":         "not a positive integer",
		"== 1 p\nlet x uuid y":           `"y" is not defined`,
		"== 1 p\nlet x next\nlet x next": "defined twice",
		"== 1 p\nread SELECT $1 ## x":    `"x" is not defined`,
		"== 1 p\nbegin":                  "does not commit",
		"== 1 p\nbegin\nbegin":           "inside a transaction",
		"== 1 p\ncommit":                 "outside a transaction",
		"== 1 p\nbegin\nread SELECT 1":   "cannot be checked",
	} {
		_, err := Parse("test", text)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error that says %s", text, err, want)
		}
	}
}
