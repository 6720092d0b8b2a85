#!/bin/sh
# Compares the exported API of the public packages with that of each commit in
# integration/compat/releases.txt. It prints every change, and fails if one is incompatible.
#
# The packages are compiled with the caller's GOFLAGS and CGO_CFLAGS. With those of the tests,
# such as GOFLAGS=-race, the dependencies come from the build cache.
set -eu
cd "$(dirname "$0")/.."

# This version uses the same golang.org/x/tools as the linter in lint.sh.
version=v0.0.0-20261014143641-f0251eb4aa3e
apidiff="$PWD/bin/apidiff"

# A workspace would put the checkout's code in the place of a release's.
export GOWORK=off

install_apidiff() {
	if go version -m "$apidiff" 2>/dev/null | grep -Fq "$version"; then
		return
	fi
	echo "apidiff.sh: building apidiff $version into bin/" >&2
	# CI builds the linter with these flags, so most of what this needs is compiled already.
	CGO_ENABLED=0 GOBIN="$PWD/bin" go install -race=false -gcflags='all=-l -dwarf=false' "golang.org/x/exp/cmd/apidiff@$version"
}

# Prints the packages that another module can import from the module in a directory.
public_packages() {
	go -C "$1" list -f '{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}' ./... >"$work/listed"
	awk '!/\/internal(\/|$)/' "$work/listed"
}

# Prints how a package has changed since the release in a directory, and notes a break in $broken.
compare() {
	release=$1 package=$2
	if ! grep -Fqx "$package" "$work/current"; then
		printf '%s\n  Incompatible changes:\n  - package removed\n' "$package"
		broken=true
		return
	fi
	(cd "$release" && "$apidiff" -w "$work/old.api" "$package")
	"$apidiff" "$work/old.api" "$package" >"$work/changes"
	if [ ! -s "$work/changes" ]; then
		return
	fi
	echo "$package"
	sed 's/^/  /' "$work/changes"
	# The exit status of apidiff is 0 whatever it finds.
	"$apidiff" -incompatible "$work/old.api" "$package" >"$work/incompatible"
	if [ -s "$work/incompatible" ]; then
		broken=true
	fi
}

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM

scripts/released.sh >"$work/releases"
install_apidiff
public_packages . >"$work/current"

broken=false
while read -r release; do
	echo "apidiff.sh: changes since $(basename "$release")"
	public_packages "$release" >"$work/released"
	while read -r package; do
		compare "$release" "$package"
	done <"$work/released"
	grep -Fvx -f "$work/released" "$work/current" | awk '{ printf "%s\n  Compatible changes:\n  - package added\n", $0 }'
done <"$work/releases"

if $broken; then
	echo "apidiff.sh: the incompatible changes above break programs written against a release; keep the old API beside the new" >&2
	exit 1
fi
echo "apidiff.sh: no incompatible changes"
