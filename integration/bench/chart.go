package main

import (
	"bytes"
	"fmt"
	"math"
)

// A series is one line of the chart.
type series struct {
	name   string
	values []float64
}

// drawChart draws operations a second, on a logarithmic scale, against the share of writes.
func drawChart(percents []int, lines []series) []byte {
	const (
		left, right, top, bottom = 80.0, 530.0, 44.0, 330.0 // the edges of the plot, in pixels
		lowest, highest          = 3.25, 6.0                // the ends of the vertical axis, as powers of ten
	)
	x := func(i int) float64 { return left + (right-left)*float64(i)/float64(len(percents)-1) }
	y := func(value float64) float64 { return bottom - (bottom-top)*(math.Log10(value)-lowest)/(highest-lowest) }

	var b bytes.Buffer
	draw := func(format string, args ...any) { fmt.Fprintf(&b, format+"\n", args...) }
	draw(`<svg xmlns="http://www.w3.org/2000/svg" width="740" height="390" font-family="sans-serif" font-size="13">`)
	draw(`<rect width="740" height="390" fill="white"/>`)
	draw(`<text x="%v" y="24" font-weight="bold">Operations a second: 10,000 keys, Zipf 1.01, one client</text>`, left)
	for _, tick := range []float64{3e3, 1e4, 3e4, 1e5, 3e5, 1e6} {
		draw(`<path d="M%v %.1fH%v" stroke="#ddd"/><text x="%v" y="%.1f" text-anchor="end">%.0fk</text>`, left, y(tick), right, left-10, y(tick)+4, tick/1000)
	}
	for i, percent := range percents {
		draw(`<text x="%.1f" y="%v" text-anchor="middle">%d%%</text>`, x(i), bottom+20, percent)
	}
	draw(`<text x="%v" y="%v" text-anchor="middle">share of writes</text>`, (left+right)/2, bottom+44)
	colours := []string{"#0072b2", "#56b4e9", "#009e73", "#e69f00", "#555555"}
	for n, line := range lines {
		colour, points := colours[n%len(colours)], ""
		for i, value := range line.values {
			points += fmt.Sprintf("%.1f,%.1f ", x(i), y(value))
			draw(`<circle cx="%.1f" cy="%.1f" r="3.5" fill="%s"/>`, x(i), y(value), colour)
		}
		draw(`<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`, points, colour)
		at := top + 20 + 24*float64(n)
		draw(`<path d="M%v %vh20" stroke="%s" stroke-width="3"/><text x="%v" y="%v">%s</text>`, right+20, at, colour, right+46, at+4, line.name)
	}
	draw(`</svg>`)
	return b.Bytes()
}
