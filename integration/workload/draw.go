package workload

import (
	"crypto/md5"
	"fmt"
	"math/rand/v2"
)

// A visit is a page with values for its variables.
type visit struct {
	page   *page
	values map[string]any
}

// draw returns so many visits, the same ones on every call. They are drawn before any is played, so
// that every way of playing a workload does the same work.
func (w *Workload) draw(count int) []visit {
	d := drawer{random: rand.New(rand.NewPCG(1, 2)), lastUsed: 1_000_000}
	visits := make([]visit, count)
	for i := range visits {
		v := visit{page: d.page(w.pages), values: map[string]any{}}
		for _, variable := range v.page.variables {
			v.values[variable.name] = d.value(variable, v.values)
		}
		visits[i] = v
	}
	return visits
}

// A drawer makes the random choices of one play.
type drawer struct {
	random   *rand.Rand
	lastUsed int64 // the last value that "next" gave
}

// page picks one of pages by weight.
func (d *drawer) page(pages []page) *page {
	total := 0
	for _, p := range pages {
		total += p.weight
	}
	i, left := 0, d.random.IntN(total)
	for left >= pages[i].weight {
		left -= pages[i].weight
		i++
	}
	return &pages[i]
}

// value returns a value for v, given those of the page's earlier variables.
func (d *drawer) value(v variable, earlier map[string]any) any {
	switch v.kind {
	case "zipf":
		return 1 + int64(rand.NewZipf(d.random, 1.2, 1, uint64(v.limit-1)).Uint64())
	case "any":
		return 1 + d.random.Int64N(v.limit)
	case "next":
		d.lastUsed++
		return d.lastUsed
	case "text":
		return fmt.Sprintf("%s%v", v.prefix, earlier[v.source])
	default:
		return uuidOf(earlier[v.source])
	}
}

// uuidOf returns md5(value::text)::uuid, so that a workload's setup can make the same keys in SQL.
func uuidOf(value any) string {
	sum := md5.Sum(fmt.Append(nil, value))
	return fmt.Sprintf("%x-%x-%x-%x-%x", sum[:4], sum[4:6], sum[6:8], sum[8:10], sum[10:])
}
