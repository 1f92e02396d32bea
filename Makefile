PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test test-page lint benchmarks constraints release-fixture

run: $(VENV)/.train
	$(BIN)/glycast serve --demo $(ARGS)

test: lint
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-page: $(VENV)/.dev
	$(BIN)/pytest -m browser

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# aeon is only a baseline, and its own pins would move ours.
benchmarks: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --no-deps --target build/aeon aeon deprecated
	PYTHONPATH=build/aeon $(BIN)/python -m benchmarks.models
	$(BIN)/python -m benchmarks.imports
	$(BIN)/python -m benchmarks.service
	$(BIN)/python -m benchmarks.worker
	$(BIN)/python -m benchmarks.fairness

# Record this checkout as a release, which `make test` then holds all later code to.
release-fixture: $(VENV)/.dev
	$(BIN)/python -m tests.release.record

# Pin what is installed now. Names and versions only, so that no registry's address is recorded.
constraints: $(VENV)/.dev
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Glycast needs Python 3.11 or newer: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.train: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(INSTALL) --editable '.[train]'
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into $(VENV); the first time takes a few minutes."
	$(INSTALL) --editable '.[train,dev]'
	@touch $@ $(VENV)/.train
