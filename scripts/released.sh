#!/bin/sh
# Takes the source of each commit in integration/compat/releases.txt from git's history, and
# prints the directories that hold them, one on each line. Each is named after its commit.
set -eu
cd "$(dirname "$0")/.."

releases=integration/compat/releases.txt

# Go's build cache knows a package by its directory, so a release is compiled only once if its path
# never changes. Inside the checkout, gofmt and the tests that walk the tree would find it.
sources="$(go env GOCACHE)/querycache-releases"

fail() {
	echo "released.sh: $*" >&2
	exit 1
}

# A directory appears whole or not at all, since two checks may run at the same time.
extract() (
	commit=$1
	mkdir -p "$sources"
	stage=$(mktemp -d "$sources/stage.XXXXXX")
	trap 'rm -rf "$stage"' EXIT
	git archive --prefix="$commit/" --output="$stage/source.tar" "$commit"
	tar -x -f "$stage/source.tar" -C "$stage"
	if ! problem=$(mv "$stage/$commit" "$sources" 2>&1); then
		[ -d "$sources/$commit" ] || fail "$problem"
	fi
)

command -v git >/dev/null || fail "git is not on the PATH; run scripts/install.sh git"
commits=$(awk 'NF > 0 && $1 !~ /^#/ { print $1 }' "$releases")
[ -n "$commits" ] || fail "$releases lists no commit"

for commit in $commits; do
	# A branch or a tag can move, and the directory would then hold the wrong source.
	echo "$commit" | grep -Eq '^[0-9a-f]{40}$' || fail "$commit in $releases is not a full commit hash"
	# This comes first so that the outcome does not depend on what an earlier run has extracted.
	git cat-file -e "$commit^{commit}" || fail "the released commit $commit is not in this checkout's history." \
		"In a shallow clone, run: git fetch --unshallow. In place of an exported tree, use a full clone."
	[ -d "$sources/$commit" ] || extract "$commit"
	echo "$sources/$commit"
done
