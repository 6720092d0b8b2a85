package workload

import (
	"context"
	"errors"
	"fmt"
	"reflect"
)

// FullLength is how many pages the method plays.
const FullLength = 12_000

// ErrWrongAnswer means that an instance and a bare connection answered a read differently.
var ErrWrongAnswer = errors.New("wrong answer")

// warmUpLength returns how many of a play's pages come before those that are counted.
func warmUpLength(pages int) int { return pages / 3 }

// Play plays so many pages on one goroutine, and counts hits and their ceiling. It checks every
// answer, counted or not, and stops at the first that differs with [ErrWrongAnswer].
func (d *Deployment) Play(ctx context.Context, pages int) (*Report, error) {
	p := player{Deployment: d, lastAnswers: map[string]Result{}, report: &Report{Statements: map[string]*Tally{}}}
	for number, v := range d.workload.draw(pages) {
		p.instance, p.counting = d.instanceFor(number), number >= warmUpLength(pages)
		if err := v.run(ctx, p.instance, p.read); err != nil {
			return nil, fmt.Errorf("%s, after %d pages: %w", d.workload.Name, number, err)
		}
		p.countWrites(v.page)
	}
	return p.report, nil
}

// A player is the state of one [Deployment.Play].
type player struct {
	*Deployment
	lastAnswers map[string]Result // by text and arguments
	report      *Report

	instance Pool // the one that has the current page
	counting bool // whether the warm-up is over
}

// read runs a read on the current instance, checks its answer and counts it.
func (p *player) read(ctx context.Context, sql string, args ...any) (Result, error) {
	sentBefore := p.tracer.count(sql)
	got, err := p.instance.Query(ctx, sql, args...)
	if err != nil {
		return Result{}, err
	}
	hit := p.tracer.count(sql) == sentBefore

	want, err := p.bare.Query(ctx, sql, args...)
	if err != nil {
		return Result{}, err
	}
	if !reflect.DeepEqual(got, want) {
		return Result{}, fmt.Errorf("%w for %v (hit: %t)\n got %v\nwant %v", ErrWrongAnswer, args, hit, got, want)
	}

	key := fmt.Sprintf("%s %#v", sql, args)
	last, seen := p.lastAnswers[key]
	unchanged := seen && reflect.DeepEqual(last, want)
	p.lastAnswers[key] = want
	if p.counting {
		p.report.addRead(sql, hit, unchanged)
	}
	return got, nil
}

func (p *player) countWrites(played *page) {
	for _, s := range played.steps {
		if p.counting && (s.verb == verbExec || s.verb == verbQuery) {
			p.report.Writes++
		}
	}
}
