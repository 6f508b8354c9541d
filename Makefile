# TEST narrows `make test` to the tests whose names contain it.
TEST ?=
SCRIPTS := .ci/run $(wildcard deploy/local/*.sh)
PYTHON := target/python/bin
PYTHON_SOURCES := examples

.PHONY: build demo test lint schemas

build:
	@deploy/local/install.sh build
	cargo build --workspace --locked

demo: build
	@deploy/local/install.sh services
	@deploy/local/with-services.sh deploy/local/demo.sh

# The tests mostly wait, so they get more threads than a small machine has cores.
test: build
	@deploy/local/install.sh services python
	cargo test --workspace --locked --no-run --quiet
	deploy/local/with-services.sh --s3 cargo test --workspace --locked --no-fail-fast -- --test-threads 4 $(TEST)

lint:
	@deploy/local/install.sh build lint python
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- --deny warnings
	shellcheck --external-sources $(SCRIPTS)
	$(PYTHON)/ruff check --no-cache $(PYTHON_SOURCES)
	$(PYTHON)/ruff format --no-cache --check $(PYTHON_SOURCES)
	$(PYTHON)/mypy --strict --cache-dir target/mypy $(PYTHON_SOURCES)

# Rewrites schemas/events and the SQL snapshots from the code. Read the diff.
schemas:
	LAPSE_WRITE_SCHEMAS=1 INSTA_UPDATE=always cargo test --workspace --locked --lib
