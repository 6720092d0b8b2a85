package footprint

import (
	"github.com/querycache/querycache/internal/analysis"
	"github.com/querycache/querycache/internal/rowkey"
)

// paramClasses counts the places where each parameter stands beside a column of each class.
//
// A parameter has one type for all its places. If that came from a float, a large integer is rounded,
// and if it came from an integer, the text '007' comes out as '7'. So one that stands in several places
// is certain only if all of them are known to give it the same class.
type paramClasses struct {
	// counted are the places that have been counted. One in a CTE may be bound several times.
	counted map[*analysis.Value]bool
	places  map[paramClass]int
}

type paramClass struct {
	param int
	class rowkey.Class
}

func newParamClasses() paramClasses {
	return paramClasses{counted: map[*analysis.Value]bool{}, places: map[paramClass]int{}}
}

func (p paramClasses) note(values []*analysis.Value, class rowkey.Class) {
	for _, v := range values {
		staysInClass := v.Cast == "" || rowkey.ClassOf(v.Cast) == class
		if v.Uses > 1 && staysInClass && !p.counted[v] {
			p.counted[v] = true
			p.places[paramClass{v.Param, class}]++
		}
	}
}

// settle returns copies of values that stand beside a column, and whether its class accepts them.
// All the statement's places must have been noted.
func (p paramClasses) settle(values []*analysis.Value, c *column) (_ []analysis.Value, accepted bool) {
	settled := make([]analysis.Value, len(values))
	for i, v := range values {
		settled[i] = *v
		settled[i].Reused = v.Uses > 1 && p.places[paramClass{v.Param, c.class}] < v.Uses
		if v.Cast == c.enum {
			settled[i].Cast = "" // It is the type that the value would get anyway.
		}
	}
	return settled, c.class != rowkey.None && c.class.Accepts(settled)
}
