package footprint

import (
	"database/sql/driver"
	"strings"
	"testing"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/result"
	"github.com/querycache/querycache/internal/rowkey"
	"github.com/querycache/querycache/providers"
)

func key(name string, class rowkey.Class) Column {
	return Column{Name: name, Class: class, Key: true, NotNull: true}
}

func table(oid uint32, name string, unique [][]int, keys []ForeignKey, columns ...Column) *Relation {
	r := &Relation{Name: analysis.Name{Name: name, OID: oid}, Columns: columns, Unique: unique, ForeignKeys: keys}
	r.Tables = []Table{{Slot: providers.Slot(oid)}}
	for i := range columns {
		columns[i].Number = i + 1
		r.Tables[0].Numbers = append(r.Tables[0].Numbers, i+1)
	}
	return r
}

// blog is the schema of the tests. The price of a post is a numeric, which has no class.
var blog = map[string]*Relation{
	"users": table(1, "users", [][]int{{0}, {1}}, []ForeignKey{{Columns: []int{3}, OID: 2, Referenced: []int{0}}},
		key("id", rowkey.Integer), key("email", rowkey.Text), Column{Name: "name", Class: rowkey.Text}, key("best", rowkey.Integer)),
	"posts": table(2, "posts", [][]int{{0}}, []ForeignKey{{Columns: []int{1}, OID: 1, Referenced: []int{0}}},
		key("id", rowkey.Integer), key("author", rowkey.Integer), Column{Name: "title", Class: rowkey.Text},
		Column{Name: "score", Class: rowkey.Integer}, Column{Name: "hidden", Class: rowkey.Boolean},
		Column{Name: "gone", Nullable: true}, Column{Name: "price"}),
	"votes": table(3, "votes", [][]int{{0, 1}}, nil,
		key("post", rowkey.Integer), key("voter", rowkey.Integer), Column{Name: "value", Class: rowkey.Integer, Nullable: true}),
}

func blogSchema(name analysis.Name, _ bool) *Relation { return blog[name.Name] }

// A statement is SQL with its footprint.
type statement struct {
	text   analysis.Text
	parsed *analysis.Statement
}

func parse(t *testing.T, sql string) *statement {
	t.Helper()
	s := &statement{text: analysis.Scan(sql)}
	s.parsed = analysis.Analyze(&s.text)
	if s.parsed.Opaque != "" {
		t.Fatalf("%.200s: %s", sql, s.parsed.Opaque)
	}
	return s
}

// query returns the statement's footprint, or nil.
func (s *statement) query() *Query {
	if s.parsed.Outline == nil {
		return nil
	}
	var calls Calls
	for _, call := range s.parsed.Calls {
		calls.Aggregate = calls.Aggregate || call.Name.Name == "count" || call.Name.Name == "sum"
		calls.SetFunction = calls.SetFunction || call.Name.Name == "generate_series"
	}
	return OfQuery(s.parsed.Outline, blogSchema, calls)
}

func (s *statement) values(args ...any) rowkey.Values {
	values := rowkey.Values{Text: &s.text}
	for _, arg := range args {
		values.Args = append(values.Args, driver.NamedValue{Value: arg})
	}
	return values
}

// shorten makes the longer phrases of Describe into single words.
var shorten = strings.NewReplacer(
	"rows where", "where", "knows its rows by", "holds", "rows outside the result count", "absent",
	"no insert matters once it is found", "found", "no insert matters until a foreign key refers to it", "referenced",
	"selects by", "by", " is in the result", " in result",
)

// checkQueries compares the description of each query's footprint, with " | " between its tables.
func checkQueries(t *testing.T, tests map[string]string) {
	t.Helper()
	for sql, want := range tests {
		s := parse(t, sql)
		got := "none"
		if q := s.query(); q != nil {
			got = shorten.Replace(strings.Join(q.Describe(&s.text), " | "))
		}
		if got != want {
			t.Errorf("%s\n got %s\nwant %s", sql, got, want)
		}
	}
}

// fakeRows are a result whose values are ints, strings, nil or something else.
type fakeRows struct {
	result.Rows
	width int
	cells [][]any
}

func rowsOf(width int, cells ...[]any) fakeRows { return fakeRows{width: width, cells: cells} }

func (r fakeRows) Len() int   { return len(r.cells) }
func (r fakeRows) Width() int { return r.width }

func (r fakeRows) Key(row, column int) result.Key {
	switch value := r.cells[row][column].(type) {
	case nil:
		return result.Key{Kind: result.NullKey}
	case int:
		return result.Key{Kind: result.IntegerKey, Integer: int64(value)}
	case string:
		return result.Key{Kind: result.TextKey, Text: value}
	}
	return result.Key{}
}
