package session

import (
	"testing"

	"github.com/querycache/querycache/internal/dbtest"
)

func TestEachKindOfSetPutsItsOwnPartOfTheSessionInDoubt(t *testing.T) {
	const encoding = doubtSettings | doubtStrings | doubtLiterals | doubtGrammar
	for sql, want := range map[string]doubt{
		"SET work_mem = '8MB'":                             0,
		"SET app.tenant = 'a'":                             0,
		"SET default_transaction_isolation = serializable": doubtSettings,
		"SET TIME ZONE 'Asia/Tokyo'":                       doubtSettings | doubtLiterals,
		`SET "DateStyle" = ISO`:                            doubtSettings | doubtLiterals,
		"SET transform_null_equals = on":                   doubtSettings | doubtLiterals | doubtGrammar,
		"SET search_path = app":                            doubtSettings | doubtNames,
		"SET ROLE alice":                                   doubtSettings | doubtNames,
		"RESET ROLE":                                       doubtSettings | doubtNames,
		"SET SESSION AUTHORIZATION alice":                  doubtSettings | doubtNames,
		"SET standard_conforming_strings = off":            encoding,
		"SET NAMES 'LATIN1'":                               encoding,
		"RESET ALL":                                        doubtAll,
		"DISCARD ALL":                                      doubtAll,
	} {
		// A statement that has failed may have made its change too.
		for _, err := range []error{nil, errRefused} {
			f := newFixture(t)
			f.follow(sql, err)
			dbtest.Equal(t, sql+": the doubt", f.Tracker.lasting, want)
			dbtest.Equal(t, sql+": Known", f.Tracker.Known(), want == 0)
			dbtest.Equal(t, sql+": NamesKnown", f.Tracker.NamesKnown(), want&(doubtNames|doubtStrings) == 0)
			dbtest.Equal(t, sql+": UTF8", f.Tracker.UTF8(), want&doubtStrings == 0)
			f.probe()
			dbtest.Equal(t, sql+": Known after a probe", f.Tracker.Known(), true)
		}
	}
}
