// Package footprint works out which columns and rows of its tables a query depends on, and which a
// write changes. Package change compares the two.
//
// Every fact that it finds is a way to keep an entry, and so a way to be stale. So each has its
// argument beside it, a fact in doubt is left out, and a statement in doubt has no footprint at all.
// It is then taken to use the whole of its tables.
//
// [OfQuery] takes the outline that package analysis has made, and a [Schema]. It goes over it four times:
//
//	bind   finds the column that each name stands for, and notes what conditions hold equal
//	       (tree.go has the result; bind.go, bind_from.go, bind_expr.go and scope.go make it)
//	mark   finds what each column is used for, from the result down (mark.go)
//	flow   carries pins along the equalities (flow.go)
//	query  sums it up for each table (query.go, with keys.go for unique and foreign keys)
//
// The resulting [Query] is made once for a statement's shape. For each run it fills in the arguments and
// then the result's keys (run.go). [OfWrite] and [Write] do the same for a write, which needs no
// marks (write.go, changes.go).
//
// The package has no state and does no I/O. What it returns never changes, and keeps no Schema alive.
package footprint
