package analysis

// maxDepth bounds the depth of the trees that reach the parser, which recurses
// without a check and takes the process down when its stack runs out.
const maxDepth = 1000

// A gauge overestimates the depth of a statement's tree from its tokens. Every keyword and
// symbol may add a level, except between siblings of the lists that the grammar keeps flat.
type gauge struct {
	level level
	outer []level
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
	l.item, l.inner = 0, 0
}

func (l *level) depth() int { return l.chain + max(l.deepest, l.item+l.inner) }

func (g *gauge) open(isCase bool) {
	g.level.item++
	g.outer = append(g.outer, g.level)
	g.level = level{isCase: isCase}
}

func (g *gauge) close() {
	depth := g.level.depth()
	g.level, g.outer = g.outer[len(g.outer)-1], g.outer[:len(g.outer)-1]
	g.level.inner = max(g.level.inner, depth)
}

func (g *gauge) symbol(c byte) {
	switch c {
	case '(', '[':
		g.open(false)
	case ')', ']':
		for g.level.isCase { // CASE was a column label
			g.close()
		}
		if len(g.outer) > 0 {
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

// word counts a word that does not follow a dot, and so may be a keyword.
func (g *gauge) word(text string) {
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

// tooDeep ends the statement and reports whether it is past maxDepth.
func (g *gauge) tooDeep() bool {
	for len(g.outer) > 0 {
		g.close()
	}
	return g.level.depth() > maxDepth
}
