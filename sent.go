package querycache

import "crypto/rand"

// The server settles some things once, when it prepares a statement, and pgx keeps statements
// prepared. It reads a literal such as '2024-03-01' in the time zone of that moment, and it does
// not look a name up again when a new table comes to hide the old one. So on one connection a
// text can mean what it meant when it was first sent, and its result must not be shared.

// maxSent bounds the texts that a connection remembers. pgx keeps 512 prepared by default.
const maxSent = 1024

// mixed stands for circumstances that are unknown, or that differed between texts.
const mixed = 1

type sentTexts struct {
	// era counts the changes of the schema and of temporary tables.
	era    uint32
	byHash map[uint64]circumstances
	// rest stands for the texts that did not fit.
	rest circumstances
	name string
}

// owner returns a name that no other connection has.
func (s *sentTexts) owner() string {
	if s.name == "" {
		s.name = rand.Text()
	}
	return s.name
}

// circumstances are those under which a text was prepared.
type circumstances struct {
	reading uint64 // session.State.Reading
	era     uint32
	path    uint64 // session.Names.PathID
	meaning uint64 // catalog.Effects.Meaning
}

// sending notes what a statement leaves behind on the server, whatever else it does.
func (c *conn) sending(r *request) {
	if r.plan == nil {
		return
	}
	if r.plan.LeavesSettings {
		c.session.ForgetUnset()
	}
	s, names := &c.sent, c.session.Names()
	now := circumstances{reading: mixed, era: s.era, path: names.PathID, meaning: r.plan.Meaning}
	if c.session.Known() {
		now.reading = c.session.State().Reading
	}
	switch first, known := s.byHash[r.statement.hash]; {
	case known:
		if names.Exact && !r.hidden { // the server looks names up again under another path
			now.reading = first.reading
			s.byHash[r.statement.hash] = now
		}
	case len(s.byHash) < maxSent:
		if s.byHash == nil {
			s.byHash = map[uint64]circumstances{}
		}
		s.byHash[r.statement.hash] = now
	case s.rest.reading == 0:
		s.rest = circumstances{reading: now.reading, era: now.era}
	case s.rest.reading != now.reading:
		s.rest.reading = mixed
	}
}

func (s *sentTexts) first(st *statement) (_ circumstances, sent bool) {
	if first, ok := s.byHash[st.hash]; ok {
		return first, true
	}
	return s.rest, s.rest.reading != 0
}

// misreadsLiterals reports that the server may read a query's literals by earlier settings.
func (c *conn) misreadsLiterals(st *statement) bool {
	first, sent := c.sent.first(st)
	return sent && first.reading != c.session.State().Reading
}

// reachesHidden reports that a statement may still reach tables that others have come to hide.
func (c *conn) reachesHidden(st *statement, p *plan) bool {
	if len(st.shape.Executes) > 0 {
		return true
	}
	first, sent := c.sent.first(st)
	return sent && first.era != c.sent.era && first.meaning != p.Meaning && (first.path == 0 || first.path == c.session.Names().PathID)
}
