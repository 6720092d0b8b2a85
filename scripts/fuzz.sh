#!/bin/sh
# Runs each fuzz target of the root module in turn, since go test fuzzes only
# one at a time.
#
#	scripts/fuzz.sh 20s
set -eu
cd "$(dirname "$0")/.."

fuzztime=${1:?give the time for each target, such as 20s}

packages=$(go list ./...)
for package in $packages; do
	listing=$(go test -list '^Fuzz' "$package")
	for target in $(echo "$listing" | sed -n '/^Fuzz/p'); do
		echo "fuzz.sh: $package $target"
		go test -run '^$' -fuzz "^$target\$" -fuzztime "$fuzztime" "$package"
	done
done
