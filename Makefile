PYTHON ?= python3
BIN := .venv/bin
# Or every worker would compile the project and the tests anew on every run.
unexport PYTHONDONTWRITEBYTECODE

STYLESHEETS := $(shell find forum/static -name '*.css')
SCRIPTS := $(shell find forum/static -name '*.js')
FORMAT_CSS := $(BIN)/css-beautify --indent-size=2 --end-with-newline --space-around-combinator
FORMAT_JS := $(BIN)/js-beautify --indent-size=2 --end-with-newline --brace-style=collapse,preserve-inline

.PHONY: run demo test test-upgrade simulate lint format bench faults fuzz docs

# Pass options as in: make run ARGS="--host 0.0.0.0"
run: .venv/installed
	$(BIN)/forum serve $(ARGS)

demo: .venv/installed
	$(BIN)/forum demo $(ARGS)

# Many tests wait for other processes, so four workers pay even on two cores.
test: .venv/installed
	$(BIN)/pytest -n 4 $(ARGS)

test-upgrade: .venv/installed
	$(BIN)/python -m tests.support.releases build/releases
	FORUM_TEST_RELEASES=build/releases $(BIN)/pytest tests/test_upgrade.py $(ARGS)

simulate: .venv/installed
	FORUM_TEST_HISTORIES=2000 $(BIN)/pytest -n auto tests/simulation $(ARGS)
	FORUM_TEST_HISTORIES=500 $(BIN)/pytest -n auto tests/durability $(ARGS)

bench: .venv/installed
	$(BIN)/python -m benchmarks $(ARGS)

faults: .venv/installed
	$(BIN)/python -m benchmarks.faults $(ARGS)

fuzz: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check atheris
	for target in pdus headers text multipart metadata streams mllp hl7; do $(BIN)/python -m benchmarks.fuzz $$target $(ARGS) || exit; done

# Writes the tables of the conformance statement anew from the code's.
docs: .venv/installed
	WRITE_TABLES=1 $(BIN)/pytest -q tests/test_conformance.py

lint: export FORUM_DATA_DIR = $(CURDIR)/build/lint
lint: export FORUM_DATABASE_URL =
lint: .venv/linters-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/djlint --check --quiet templates
	@for file in $(STYLESHEETS); do $(FORMAT_CSS) $$file | diff -u $$file - || exit; done
	@for file in $(SCRIPTS); do $(FORMAT_JS) $$file | diff -u $$file - || exit; done
	@# These formatters break no text or expression, so a line that is still too long must be broken by hand.
	! LC_ALL=C.UTF-8 grep -rnE '.{121}' templates forum/static
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/forum makemigrations --check --dry-run

format: .venv/linters-installed
	$(BIN)/ruff format .
	$(FORMAT_CSS) --replace $(STYLESHEETS)
	$(FORMAT_JS) --replace $(SCRIPTS)
	@# djlint exits with 1 whenever it has changed a file.
	-$(BIN)/djlint --reformat --quiet templates

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[test]'
	touch $@

.venv/linters-installed: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[lint]'
	touch $@
