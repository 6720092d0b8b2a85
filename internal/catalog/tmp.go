package catalog

import (
	"strings"

	"github.com/querycache/querycache/internal/analysis"
)

func (e *Effects) IsDDL() bool       { return strings.HasPrefix(e.Everything, analysis.ReasonDDL) }
func (b *Binding) OfStatement() bool { return b.Routine == 0 }
