#!/bin/sh
# Runs gofmt, and then go vet, go build and golangci-lint in each module named.
# With none, it only makes sure of the linter.
#
#	scripts/lint.sh . integration
set -eu
cd "$(dirname "$0")/.."

version=2.15.0

# Prints the path of the pinned golangci-lint, building it into bin/ if need be.
linter() {
	for candidate in "$PWD/bin/golangci-lint" golangci-lint "$(go env GOPATH)/bin/golangci-lint"; do
		if [ "$("$candidate" version --short 2>/dev/null)" = "$version" ]; then
			echo "$candidate"
			return
		fi
	done
	echo "lint.sh: building golangci-lint $version into bin/" >&2
	GOBIN="$PWD/bin" go install -gcflags='all=-l -dwarf=false' "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$version" >&2 || return
	echo "$PWD/bin/golangci-lint"
}

unformatted=$(gofmt -s -l .)
if [ -n "$unformatted" ]; then
	printf 'lint.sh: run gofmt -s -w on:\n%s\n' "$unformatted" >&2
	exit 1
fi

golangci_lint=$(linter)
for module; do
	echo "lint.sh: module $module"
	(
		cd "$module"
		go vet ./...
		go build ./...
		"$golangci_lint" run ./...
	)
done
