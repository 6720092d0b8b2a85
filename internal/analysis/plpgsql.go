package analysis

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxBlocks bounds the blocks in a PL/pgSQL body, and so how deeply they can nest.
const maxBlocks = 1000

// standIn is a variable that takes the place of targets that the parser cannot resolve. If it
// ever replaces the name of a table, that table is not found, which is the safe outcome.
const standIn = "querycache_variable"

// parseBody parses PL/pgSQL. The parser has no catalog, so it does not know which variables
// are rows or cursors and refuses some valid bodies. Those are rewritten and tried again.
func parseBody(body string, args []string, trigger bool) (*node, error) {
	words := codeTokens(body)
	blocks := 0
	for _, word := range words {
		if isWord(word.text, "begin", "if", "loop", "case") {
			blocks++
		}
	}
	if blocks > maxBlocks {
		return nil, errTooDeep
	}
	body = replaceTokens(body, []string{"return", "next", ";"}, "NULL;")

	head := "CREATE FUNCTION f(" + standIn + " int"
	for _, arg := range args {
		if arg != "" {
			head += `, "` + strings.ReplaceAll(arg, `"`, `""`) + `" int`
		}
	}
	if head += ") RETURNS SETOF record"; trigger {
		head = "CREATE FUNCTION f(" + standIn + " int) RETURNS trigger"
	}
	for range 256 {
		tree, err := parseTree(parsePLpgSQL, head+" LANGUAGE plpgsql AS E'"+strings.NewReplacer(`\`, `\\`, "'", "''").Replace(body)+"'")
		if err == nil {
			return tree, nil
		}
		target, unknown := strings.CutSuffix(err.Error(), `" is not a known variable`)
		if !unknown {
			return nil, err
		}
		var pattern []string
		for _, token := range codeTokens(strings.TrimPrefix(target, `"`)) {
			pattern = append(pattern, token.text)
		}
		rewritten := replaceTokens(body, pattern, standIn)
		if rewritten == body {
			return nil, err
		}
		body = rewritten
	}
	return nil, errors.New("it assigns to too many fields of row variables")
}

type placedToken struct {
	text string
	end  int
}

func codeTokens(sql string) []placedToken {
	var tokens []placedToken
	t := tokenizer{sql: sql}
	for kind, text := t.nextCode(); kind != tokenEnd; kind, text = t.nextCode() {
		tokens = append(tokens, placedToken{text, t.pos})
	}
	return tokens
}

func startsWith(tokens []placedToken, pattern ...string) bool {
	return len(pattern) > 0 && len(tokens) >= len(pattern) && slices.EqualFunc(tokens[:len(pattern)], pattern,
		func(t placedToken, word string) bool { return isWord(strings.Trim(t.text, `"`), word) })
}

func replaceTokens(sql string, pattern []string, replacement string) string {
	var b strings.Builder
	tokens, done := codeTokens(sql), 0
	for i := 0; i < len(tokens); i++ {
		if startsWith(tokens[i:], pattern...) {
			fmt.Fprint(&b, sql[done:tokens[i].end-len(tokens[i].text)], replacement)
			i += len(pattern) - 1
			done = tokens[i].end
		}
	}
	return b.String() + sql[done:]
}
