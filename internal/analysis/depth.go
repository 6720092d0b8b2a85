package analysis

// maxDepth bounds the depth of the trees that reach the parser, which recurses
// without a check and takes the process down when its stack runs out.
const maxDepth = 1000

// A depthGauge overestimates the depth of a statement's tree from its tokens. Counting brackets is
// not enough, since 1+1+1+... nests without any. So every keyword and symbol may add a level, except
// between the items of the lists that the grammar keeps flat: those with commas, AND, OR or WHEN.
type depthGauge struct {
	level level   // the innermost one that is open
	outer []level // those around it, outermost first
}

// A level is the text between a pair of brackets, or between CASE and END.
type level struct {
	chain   int // set operations and joins, which nest across commas
	item    int // tokens of the current list item
	inner   int // the deepest bracket in that item
	deepest int // the deepest finished item
	between int // BETWEENs that still wait for their AND
	isCase  bool
}

func (l *level) endItem() {
	l.deepest = max(l.deepest, l.item+l.inner)
	l.item = 0
	l.inner = 0
}

func (l *level) depth() int { return l.chain + max(l.deepest, l.item+l.inner) }

func (g *depthGauge) open(isCase bool) {
	g.level.item++
	g.outer = append(g.outer, g.level)
	g.level = level{isCase: isCase}
}

func (g *depthGauge) close() {
	depth := g.level.depth()
	last := len(g.outer) - 1
	g.level = g.outer[last]
	g.outer = g.outer[:last]
	g.level.inner = max(g.level.inner, depth)
}

// openLevels returns the number of brackets and CASEs that are open.
func (g *depthGauge) openLevels() int { return len(g.outer) }

func (g *depthGauge) addSymbol(c byte) {
	switch c {
	case '(', '[':
		g.open(false)
	case ')', ']':
		for g.level.isCase { // CASE was a column label, as in (SELECT 1 AS case)
			g.close()
		}
		if g.openLevels() > 0 {
			g.close()
		}
	case ',':
		g.level.endItem()
	case ';':
		g.level = level{deepest: g.level.depth(), isCase: g.level.isCase}
	default:
		g.level.item++
	}
}

// addIdentifier counts a name that cannot be a keyword: it is quoted, or follows a dot.
func (g *depthGauge) addIdentifier() { g.level.item++ }

// addWord counts a word that may be a keyword.
func (g *depthGauge) addWord(text string) {
	l := &g.level
	switch {
	case isWord(text, "and") && l.between > 0:
		l.between--
	case isWord(text, "and", "or"), l.isCase && isWord(text, "when"):
		l.endItem()
	case isWord(text, "union", "intersect", "except", "join"):
		l.chain++
		l.endItem()
	case isWord(text, "case"):
		g.open(true)
	case l.isCase && isWord(text, "end"):
		g.close()
	case isWord(text, "between"):
		l.between++
		l.item++
	default:
		l.item++
	}
}

// finish closes the levels that are still open, and returns the depth of the whole text.
func (g *depthGauge) finish() int {
	for g.openLevels() > 0 {
		g.close()
	}
	return g.level.depth()
}
