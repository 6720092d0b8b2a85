package catalog

import (
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/footprint"
	"github.com/querycache/querycache/internal/rowkey"
)

// A Job is what a user says that some work outside the cache has written.
type Job struct {
	// Relation may be bare, and then stands for that name in every schema.
	Relation analysis.Name
	// Column is empty if any row may have been written. Otherwise each such row has had one of the
	// Values there, both before and after.
	Column string
	Values []analysis.Value
}

// A Coverage is what a Job may have changed.
type Coverage struct {
	*Effects
	// HasRelation and HasColumn report whether the job's names stand for anything.
	HasRelation, HasColumn bool
}

// Cover works out what a job may have changed: the tables under its name, with all that writing them sets off.
func (s *Snapshot) Cover(job Job, declarations []Declaration) Coverage {
	var c Coverage
	r := newResolver(resolverConfig{snapshot: s, declarations: declarations}, nil)
	// The tables under a name are found by reading it. That takes a resolver of its own, since a write
	// reads too, and what a trigger reads has not been written.
	under := newResolver(r.resolverConfig, nil)
	for _, rel := range s.relations.find(job.Relation, scope{}) {
		c.HasRelation = true
		c.HasColumn = c.HasColumn || rel.column(job.Column) != nil
		pins := s.jobPins(job, rel)
		if pins == nil {
			under.readRelation(rel, false, scope{})
			continue
		}
		// The job may have inserted into the tables that inherit, which an insert into this one does not.
		pinned := write{Write: analysis.Write{Op: rowWrites}, rows: footprint.Rows{Old: pins, Inserted: pins, Updated: pins}}
		for _, table := range append([]*relation{rel}, rel.descendants()...) {
			r.writeRelation(table, pinned, scope{})
		}
	}
	if under.verdict.everything != "" {
		r.verdict.invalidateEverything(under.verdict.everything, scope{})
	}
	for _, rel := range under.reads.relations() {
		holdsUserRows := rel.kind != kindView && rel.kind != kindForeign && !rel.builtin()
		if holdsUserRows {
			r.writeRelation(rel, write{Write: analysis.Write{Op: anyWrite}}, scope{})
		}
	}
	c.Effects = r.finish()
	return c
}

// jobPins returns nil unless the job names a table's column whose values can be compared.
func (s *Snapshot) jobPins(job Job, rel *relation) []footprint.Pin {
	c := rel.column(job.Column)
	isTable := rel.kind == kindTable || rel.kind == kindPartitioned
	if c == nil || !isTable {
		return nil
	}
	class := s.describeColumn(c).Class
	if class == rowkey.None {
		return nil
	}
	return []footprint.Pin{{Column: c.name, Class: class, Values: job.Values, Origin: footprint.Assigned}}
}
