package workload

// A Report is what [Deployment.Play] counted, in the last two thirds of the pages.
type Report struct {
	// Tally counts all reads.
	Tally
	// Statements counts the reads of each text.
	Statements map[string]*Tally
	// Writes is how many statements were not reads, apart from begin and commit.
	Writes int
}

// WritePercent returns the share of statements that were writes.
func (r *Report) WritePercent() float64 { return percent(r.Writes, r.Writes+r.Reads) }

func (r *Report) addRead(sql string, hit, unchanged bool) {
	if r.Statements[sql] == nil {
		r.Statements[sql] = new(Tally)
	}
	r.Statements[sql].add(hit, unchanged)
	r.add(hit, unchanged)
}

// A Tally counts reads.
type Tally struct {
	Reads int
	// Hits are the reads that did not reach the database.
	Hits int
	// Unchanged are the reads whose answer was the last answer to the same text and arguments.
	Unchanged int
}

// HitPercent returns the share of reads that were hits.
func (t Tally) HitPercent() float64 { return percent(t.Hits, t.Reads) }

// CeilingPercent returns the share of reads that a perfect cache would have answered.
func (t Tally) CeilingPercent() float64 { return percent(t.Unchanged, t.Reads) }

// PointsLost returns how far the hits in part fall short of their ceiling, in percent of all of t's
// reads. So the figures of a report's statements add up to that of the whole.
func (t Tally) PointsLost(part Tally) float64 { return percent(part.Unchanged-part.Hits, t.Reads) }

func (t *Tally) add(hit, unchanged bool) {
	t.Reads++
	if hit {
		t.Hits++
	}
	if unchanged {
		t.Unchanged++
	}
}

func percent(part, whole int) float64 {
	if whole == 0 {
		return 0
	}
	return 100 * float64(part) / float64(whole)
}
