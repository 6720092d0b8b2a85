MODULES := . integration
FUZZTIME ?= 20s
SOAKTIME ?= 2m

.PHONY: test demo lint fuzz soak

# Run every test, with the race detector, on throwaway servers.
test:
	@scripts/install.sh cc postgres redis
	@set -e; for module in $(MODULES); do (set -x; go -C $$module test -race ./...); done

# Run the example shop on a throwaway PostgreSQL, or on DATABASE_URL if it is set.
demo:
	@scripts/install.sh cc $(if $(value DATABASE_URL),,postgres)
	go run ./examples/shop

# Check formatting, vet, build and lint all code, tests included.
lint:
	@scripts/install.sh cc
	@scripts/lint.sh $(MODULES)

# Run each fuzz target for FUZZTIME.
fuzz:
	@scripts/install.sh cc
	@scripts/fuzz.sh $(FUZZTIME)

# Run three instances under random Redis faults for SOAKTIME, strict and not.
soak:
	@scripts/install.sh cc postgres redis
	go -C integration test -count=1 -v -timeout=0 -parallel=2 -run='^TestSoak$$' -soak.time=$(SOAKTIME)
