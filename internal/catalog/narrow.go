package catalog

import (
	"slices"

	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/version"
)

// Narrow says what a statement depends on and invalidates, down to columns and rows. It may be used in
// place of Effects.Dependencies and Effects.Invalidates.
type Narrow struct {
	// Dependencies go with Query, which is nil if they are all that there is to say.
	Dependencies []version.Slot
	Query        *footprint.Query
	// Invalidates go with Writes.
	Invalidates []version.Slot
	Writes      []footprint.Write
	// OnlyWithRows reports that the statement has written nothing if the server says that it changed no row.
	OnlyWithRows bool
}

// Size estimates the bytes of heap that it takes.
func (n *Narrow) Size() int {
	size := 4 * (len(n.Dependencies) + len(n.Invalidates))
	if n.Query != nil {
		size += n.Query.Size()
	}
	for i := range n.Writes {
		size += n.Writes[i].Size()
	}
	return size
}

// DescribeReads returns lines that say what a result depends on. With perTable, Narrow is not used.
func (e *Effects) DescribeReads(text *analysis.Text, perTable bool) []string {
	if perTable || e.Narrow.Query == nil {
		return describeWhole(e.Reads, func(Table) bool { return true })
	}
	isWhole := func(t Table) bool { return slices.Contains(e.Narrow.Dependencies, t.Table()) }
	return append(e.Narrow.Query.Describe(text), describeWhole(e.Reads, isWhole)...)
}

// DescribeWrites returns lines that say what a statement changes. With perTable, Narrow is not used.
func (e *Effects) DescribeWrites(text *analysis.Text, perTable bool) []string {
	if perTable || len(e.Narrow.Writes) == 0 {
		return describeWhole(e.Writes, func(Table) bool { return true })
	}
	var lines []string
	for i := range e.Narrow.Writes {
		lines = append(lines, e.Narrow.Writes[i].Describe(text))
	}
	isWhole := func(t Table) bool { return slices.Contains(e.Narrow.Invalidates, t.Rows()) }
	return append(lines, describeWhole(e.Writes, isWhole)...)
}

func describeWhole(tables []Table, isWhole func(Table) bool) (lines []string) {
	for _, t := range tables {
		if isWhole(t) {
			lines = append(lines, t.Name.String()+": the whole table")
		}
	}
	return lines
}
