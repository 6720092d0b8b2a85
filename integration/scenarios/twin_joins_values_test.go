package scenarios

import (
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// dice make the random choices of TestTwinJoins. It does without rapid, because what it draws next
// depends on the rows that the database holds by then.
type dice struct{ *rand.Rand }

func (d dice) chance(percent int) bool { return d.IntN(100) < percent }

// pick returns one of the choices. A choice that is listed twice is twice as likely.
func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

func shuffled[T any](d dice, items []T) []T {
	items = slices.Clone(items)
	d.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	return items
}

// preferring returns the items that pass the test, or all of them if none does.
func preferring[T any](items []T, test func(T) bool) []T {
	passed := filtered(items, test)
	if len(passed) == 0 {
		return items
	}
	return passed
}

func filtered[T any](items []T, test func(T) bool) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !test(item) })
}

// commaList spells each item, and puts commas between them.
func commaList[T any](items []T, spell func(T) string) string {
	texts := make([]string, len(items))
	for i, item := range items {
		texts[i] = spell(item)
	}
	return strings.Join(texts, ", ")
}

// A domain is what a column may hold, spelled as the server prints it. Domains are tiny, so that
// reads and writes often meet on the same value.
type domain struct {
	name, sqlType string
	values        []string
}

// null stands for NULL among the values of any domain.
const null = "NULL"

var (
	userIDs = &domain{"user", "int", strings.Fields("1 2 3 4 5 6")}
	postIDs = &domain{"post", "int", userIDs.values}
	noteIDs = &domain{"note", "int", userIDs.values}
	numbers = &domain{"number", "int", strings.Fields("0 1 2 3")}
	texts   = &domain{"text", "text", strings.Fields("a b c d e f")}
	uuids   = &domain{"uuid", "uuid", []string{
		uidColumn.text(1), uidColumn.text(2), uidColumn.text(3), uidColumn.text(4), uidColumn.text(5), uidColumn.text(6),
	}}
	kinds    = &domain{"kind", "grade", strings.Fields("low mid high")}
	booleans = &domain{"bool", "boolean", strings.Fields("true false")}
	days     = &domain{"day", "date", strings.Fields("2001-01-01 2002-02-02")}
	limits   = &domain{"limit", "int", strings.Fields("1 2 2 3 4 20")}
	offsets  = &domain{"offset", "int", strings.Fields("0 0 1 2")}

	everyDomain = []*domain{userIDs, postIDs, noteIDs, numbers, texts, uuids, kinds, booleans, days, limits, offsets}
)

func domainNamed(name string) *domain {
	return everyDomain[slices.IndexFunc(everyDomain, func(d *domain) bool { return d.name == name })]
}

func (d *domain) isID() bool { return d == userIDs || d == postIDs || d == noteIDs }

// The generators write drafts, which are SQL with blanks for values. The blank {user} takes any
// value of that domain, and {user=3} takes that one. The blanks {user[]} and {user[]=3} take an
// array of that value and another. So one draft gives many statements of the same shape.
var blankPattern = regexp.MustCompile(`\{(\w+)(\[\])?(?:=([^}]*))?\}`)

func (d *domain) blank() string                { return "{" + d.name + "}" }
func (d *domain) blankFor(value string) string { return "{" + d.name + "=" + value + "}" }

// A boundStatement is a draft whose blanks have been filled with these values.
type boundStatement struct {
	twinStatement
	values map[*domain][]string
}

// bind fills the blanks of a draft, with arguments, with literals, or with some of each.
func (d dice) bind(draft string) boundStatement { return d.fill(draft, pick(d, 100, 100, 50, 0)) }

// withLiterals fills the blanks of a draft that can take no arguments, such as a view's.
func (d dice) withLiterals(draft string) string { return d.fill(draft, 0).sql }

func (d dice) fill(draft string, argumentPercent int) (s boundStatement) {
	s.values = map[*domain][]string{}
	parameters := map[string]string{} // the last one that stood for each blank
	s.sql = blankPattern.ReplaceAllStringFunc(draft, func(blank string) string {
		parts := blankPattern.FindStringSubmatch(blank)
		of, isArray, value := domainNamed(parts[1]), parts[2] != "", parts[3]
		if value == "" {
			value = pick(d, of.values...)
		}
		second := pick(d, of.values...)
		s.values[of] = append(s.values[of], value)
		if isArray {
			s.values[of] = append(s.values[of], second)
		}
		isArgument := d.chance(argumentPercent)
		switch {
		case isArray && isArgument && of != booleans: // A scenario cannot spell a []bool.
			return s.argument(scenarioArgument([]any{of.argument(value), of.argument(second)}))
		case isArray:
			return "'{" + value + "," + second + "}'"
		case isArgument && parameters[blank] != "" && parts[3] == "" && d.chance(15):
			return parameters[blank]
		case isArgument:
			parameters[blank] = s.argument(of.argument(value))
			return parameters[blank]
		}
		return of.literal(value)
	})
	return s
}

func (d *domain) argument(value string) any {
	switch {
	case value == null:
		return nil
	case d == booleans:
		return value == "true"
	case d.sqlType == "int":
		number, _ := strconv.ParseInt(value, 10, 64) // The domain holds only numbers.
		return number
	}
	return value
}

func (d *domain) literal(value string) string {
	if value == null || d == booleans || d.sqlType == "int" {
		return value
	}
	return "'" + value + "'"
}
