#!/bin/sh
# Installs whichever of the named tools are missing, with Homebrew or apt.
#
#	scripts/install.sh [cc] [postgres] [redis] [pgbouncer] [git]
#
# With no arguments it covers them all. The tests start servers of their own,
# and never touch the system services that a package may set up.
set -eu

fail() {
	echo "install.sh: $*" >&2
	exit 1
}

have() { command -v "$1" >/dev/null 2>&1; }

holds_postgres() { [ -x "$1/initdb" ] && [ -x "$1/postgres" ] && [ -x "$1/pg_ctl" ]; }

# The places are those of internal/testserver/find.go.
found_postgres() {
	if [ -n "${QUERYCACHE_PG_BIN:-}" ]; then
		holds_postgres "$QUERYCACHE_PG_BIN" ||
			fail "QUERYCACHE_PG_BIN=$QUERYCACHE_PG_BIN lacks initdb, postgres or pg_ctl; correct or unset it"
		return 0
	fi
	if have postgres && holds_postgres "$(dirname "$(readlink -f "$(command -v postgres)")")"; then
		return 0
	fi
	for dir in /usr/lib/postgresql/*/bin /usr/pgsql-*/bin /opt/homebrew/opt/postgresql*/bin \
		/usr/local/opt/postgresql*/bin /home/linuxbrew/.linuxbrew/opt/postgresql*/bin; do
		if holds_postgres "$dir"; then return 0; fi
	done
	return 1
}

found() {
	case $1 in
	cc) have "$(go env CC | cut -d ' ' -f 1)" ;;
	postgres) found_postgres ;;
	redis) have redis-server || [ -x /opt/homebrew/bin/redis-server ] || [ -x /usr/local/bin/redis-server ] ;;
	pgbouncer) have pgbouncer || [ -x /usr/sbin/pgbouncer ] || [ -x /opt/homebrew/bin/pgbouncer ] || [ -x /usr/local/bin/pgbouncer ] ;;
	git) have git ;;
	*) fail "unknown tool $1; choose from cc, postgres, redis, pgbouncer and git" ;;
	esac
}

as_root() {
	if [ "$(id -u)" -eq 0 ]; then
		"$@"
	elif have sudo; then
		sudo "$@"
	else
		fail "installing needs root and there is no sudo; as root, run: apt-get update && apt-get install$apt_packages"
	fi
}

have go || fail "Go is not on the PATH; install the version that go.mod names, or a newer one"
[ $# -gt 0 ] || set -- cc postgres redis pgbouncer git

missing='' apt_packages='' formulae=''
for tool; do
	if found "$tool"; then continue; fi
	missing="$missing $tool"
	case $tool in
	cc) apt_packages="$apt_packages gcc libc6-dev" formulae="$formulae gcc" ;;
	postgres) apt_packages="$apt_packages postgresql" formulae="$formulae postgresql@17" ;;
	redis) apt_packages="$apt_packages redis-server" formulae="$formulae redis" ;;
	pgbouncer | git) apt_packages="$apt_packages $tool" formulae="$formulae $tool" ;;
	esac
done
[ -n "$missing" ] || exit 0

echo "install.sh: installing$missing"
# The lists are split into words on purpose. Homebrew refuses to run as root.
# shellcheck disable=SC2086
if have brew && [ "$(id -u)" -ne 0 ]; then
	brew install $formulae
elif have apt-get; then
	as_root apt-get update -qq
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $apt_packages
else
	fail "found neither Homebrew nor apt; install$missing with your package manager"
fi

for tool in $missing; do
	found "$tool" || fail "$tool is still not found after installing it; put it on the PATH"
done
