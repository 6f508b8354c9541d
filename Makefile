# TEST narrows the tests to those whose names contain it.
TEST ?=
SCRIPTS := .ci/run $(wildcard deploy/local/*.sh tests/mutations/*.sh tests/cluster/*.sh)
PYTHON := target/python/bin
TYPED_PYTHON := examples bench
PYTHON_SOURCES := $(TYPED_PYTHON) tests/cluster tests/deploy tests/layout
DIST := lapse-$(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)-$(shell uname -m)-linux
BINARIES := lapse $(addprefix lapse-,accounts workspaces holds timers scheduler notifier)

.PHONY: build release dist demo test-build test test-deploy test-newest test-stores test-servers test-cluster chaos chaos-mutants invariants model bench lint schemas

build:
	@deploy/local/install.sh build
	cargo build --workspace --locked

release:
	@deploy/local/install.sh build
	cargo build --release --locked --package lapse-cli

dist: release
	rm -rf target/dist/$(DIST) && mkdir -p target/dist/$(DIST)/bin
	cp $(addprefix target/release/,$(BINARIES)) target/dist/$(DIST)/bin
	cp -r README.md CHANGELOG.md LICENSE-* docs policy schemas target/dist/$(DIST)
	tar --create --gzip --owner 0 --group 0 --directory target/dist --file target/dist/$(DIST).tar.gz $(DIST)

demo: build
	@deploy/local/install.sh services
	@deploy/local/with-services.sh deploy/local/demo.sh

# The tests' dependencies turn on more features of some crates. Building the programs apart from the
# tests would compile those crates, and all that use them, twice.
test-build:
	@deploy/local/install.sh build
	cargo build --workspace --locked --bins --tests

# The tests often wait, so they get more threads than a small machine has cores.
THREADS ?= 4
TESTS = deploy/local/with-services.sh --s3 --short-lived cargo test --workspace --locked --no-fail-fast $(1) -- --test-threads $(THREADS)
UNITTEST := $(PYTHON)/python -B -m unittest discover --start-directory
SKIPPED := --skip with_tools:: --skip timescale::
NEWEST := postgresql-18 rabbitmq-4.3 valkey
WITH_BUCKETS := buckets:: every_version_and object_lock
OLDER := postgresql-14 rabbitmq-4.0 pgbouncer
# Those that lean most on what a server does.
SENSITIVE := newest:: races:: that_moves_ queue_order:: dead_letters:: guard:: poison:: consumer_time_out broker_access:: redis_ rehearsals::values:: $(WITH_BUCKETS)

# Needs only the servers. `test-deploy`, `test-newest` and `test-servers` run the three modules that it skips.
test: test-build
	@deploy/local/install.sh services tests
	$(if $(TEST),,$(UNITTEST) tests/layout)
	$(call TESTS,--tests) $(SKIPPED) --skip newest:: $(TEST)

# The chart, the alerts, the schemas, the docs and the HTML pages, each with the tool that reads it.
test-deploy: test-build
	@deploy/local/install.sh services tests validators
	$(UNITTEST) tests/deploy
	cargo test --workspace --locked --doc --quiet
	$(call TESTS,--test system) with_tools::

# For CI: some of the system tests on the newest servers and MinIO, through PgBouncer.
test-newest: test-build
	@deploy/local/install.sh services tests unpacking
	@deploy/local/unpack.sh $(NEWEST) pgbouncer minio
	SERVERS='$(NEWEST) pgbouncer minio' $(call TESTS,--test system) --skip a_long_dlq $(or $(TEST),$(SENSITIVE))

# The tests that use a bucket, on other S3 servers than moto.
test-stores: test-build
	@deploy/local/install.sh services tests
	@deploy/local/unpack.sh minio seaweedfs
	SERVERS=minio $(call TESTS,--test system) $(or $(TEST),$(WITH_BUCKETS))
	SERVERS=seaweedfs LISTED_KEYS=1005 $(call TESTS,--test system) $(or $(TEST),$(WITH_BUCKETS))

# The system tests of `make test`, on the newest servers and then on older ones. Then the guard on TimescaleDB.
test-servers: test-build
	@deploy/local/install.sh services tests unpacking
	@deploy/local/unpack.sh $(NEWEST) $(OLDER) postgresql-timescale
	SERVERS='$(NEWEST)' $(call TESTS,--test system) $(SKIPPED) $(TEST)
	SERVERS='$(OLDER)' $(call TESTS,--test system) $(SKIPPED) --skip newest:: $(TEST)
	SERVERS=postgresql-timescale $(call TESTS,--test system) timescale::

# The image and the chart on a private Kubernetes. It needs root. QUICK=1 builds the image without the optimizer.
test-cluster:
	@deploy/local/install.sh build services unpacking cluster
	@deploy/local/unpack.sh kubernetes
	tests/cluster/images.sh
	tests/cluster/isolated.sh tests/cluster/with-cluster.sh $(UNITTEST) tests/cluster --verbose $(if $(TEST),-k $(TEST))

# The long runs. Each takes a SEED.
LONG_RUN = PATIENCE=300 PROGRAMS=$(CURDIR)/target/release deploy/local/with-services.sh cargo test --workspace --locked --test system -- --nocapture

chaos: release
	@deploy/local/install.sh services tests
	FAULTS=$(or $(FAULTS),500) EVENTS=$(or $(EVENTS),50000) PAUSE_MS=15 $(LONG_RUN) chaos::

# The short chaos run must fail without each safeguard in tests/mutations. Takes SEEDS and MUTANTS.
chaos-mutants: build
	@deploy/local/install.sh services tests
	tests/mutations/run.sh

invariants: release
	@deploy/local/install.sh services
	SCHEMAS=$(or $(SCHEMAS),500) $(subst with-services.sh,with-services.sh --short-lived,$(LONG_RUN)) invariants::

model: release
	@deploy/local/install.sh services
	HISTORIES=$(or $(HISTORIES),10000) HISTORIES_PER_SCHEMA=400 $(LONG_RUN) model::

# BENCH names some of those in bench/run.py.
bench: release
	@deploy/local/install.sh services bench
	cargo build --release --locked --package lapse-cli --example bare_consumer
	deploy/local/with-services.sh $(PYTHON)/python -B bench/run.py $(BENCH)

lint:
	@deploy/local/install.sh build lint
	cargo fmt --all --check
	cd migrations && sha256sum *.sql | diff SHA256SUMS -
	cargo clippy --workspace --all-targets --locked -- --deny warnings
	shellcheck --external-sources $(SCRIPTS)
	$(PYTHON)/ruff check --no-cache $(PYTHON_SOURCES)
	$(PYTHON)/ruff format --no-cache --check $(PYTHON_SOURCES)
	$(PYTHON)/mypy --strict --cache-dir target/mypy $(TYPED_PYTHON)

# Rewrites schemas/events and the SQL snapshots from the code. Read the diff.
schemas:
	LAPSE_WRITE_SCHEMAS=1 INSTA_UPDATE=always cargo test --workspace --locked --lib
