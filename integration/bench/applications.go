package main

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/querycache/querycache"
	"github.com/querycache/querycache/integration/workload"
)

// A deployment is one way to run an application: an instance for each config, or else bare pgx.
type deployment struct {
	name    string
	configs []querycache.Config
}

// chosen returns those of all that the flag -deployments asks for.
func chosen(all ...deployment) []deployment {
	pattern := must(regexp.Compile(*deployments))
	return slices.DeleteFunc(all, func(d deployment) bool { return !pattern.MatchString(d.name) })
}

// newDatabase creates an empty database and returns its name. Each play needs one, since it writes.
func (b *bench) newDatabase() string {
	b.databases++
	name := fmt.Sprintf("application%d", b.databases)
	must(b.bare().Exec("CREATE DATABASE " + name))
	return name
}

// deploy sets a workload up and starts its instances, which run until closeAll.
func (b *bench) deploy(w *workload.Workload, dsn string, d deployment) *workload.Deployment {
	deployed := must(workload.Deploy(plain, w, dsn, d.configs...))
	b.closers = append(b.closers, deployed.Close)
	return deployed
}

// applications plays each workload, and prints its hits beside the ceiling.
func (b *bench) applications() {
	for _, w := range must(workload.Load(*workloadFiles)) {
		fmt.Printf("%-36s %7s %8s %12s %7s\n", fmt.Sprintf("%s, %d pages", w.Name, *pageCount), "hits", "ceiling", "points lost", "writes")
		strict := querycache.Config{Shared: b.store(), Strict: true}
		for _, d := range chosen(
			deployment{"one instance", []querycache.Config{{}}},
			deployment{"two strict instances", []querycache.Config{strict, strict}},
			deployment{"per table", []querycache.Config{{PerTable: true}}},
		) {
			report := must(b.deploy(w, b.postgres.DSN(b.newDatabase()), d).Play(plain, *pageCount))
			fmt.Printf("  %-34s %6.1f%% %7.1f%% %12.1f %6.1f%%\n",
				d.name, report.HitPercent(), report.CeilingPercent(), report.PointsLost(report.Tally), report.WritePercent())
			if *perStatement {
				printStatements(report)
			}
			b.closeAll()
		}
	}
}

// printStatements prints a line for each read, with those that lose the most points first.
func printStatements(report *workload.Report) {
	lost := func(sql string) float64 { return report.PointsLost(*report.Statements[sql]) }
	texts := slices.SortedFunc(maps.Keys(report.Statements), func(a, b string) int {
		return cmp.Or(cmp.Compare(lost(b), lost(a)), cmp.Compare(a, b))
	})
	for _, sql := range texts {
		tally := report.Statements[sql]
		fmt.Printf("  %28d reads %6.1f%% %7.1f%% %12.2f  %s\n", tally.Reads, tally.HitPercent(), tally.CeilingPercent(), lost(sql), sql)
	}
}
