PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

PYTHON_VERSIONS := 3.11 3.12 3.13 3.14
PLATFORMS := x86_64-manylinux_2_28 aarch64-manylinux_2_28 aarch64-apple-darwin
MIN_MACOS := 14.0
# TensorFlow's wheels for different Pythons ask for different h5py, and a universal resolution reads only one of them.
H5PY_BY_PYTHON := "h5py>=3.11,<3.15; python_version < '3.14'" "h5py>=3.15.1,<3.16; python_version >= '3.14'"
DATA ?= ../shared/data
UV ?= build/uv/bin/uv
RESOLVE := $(UV) pip compile pyproject.toml --all-extras --quiet --no-header --no-annotate

.PHONY: run test test-page test-operations test-image lint benchmarks figures constraints release-fixture

run: $(VENV)/.train
	$(BIN)/glycast serve --demo $(ARGS)

test: lint build/example/.installed $(if $(shell command -v npm),build/typescript/.installed)
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-page: $(VENV)/.dev
	$(BIN)/pytest -m browser

test-operations: $(VENV)/.dev
	$(BIN)/pytest -m operations --numprocesses 2 --dist loadfile tests/processes/operations

# As root, with buildah and mmdebstrap. EXTRAS='[train]' builds it with TensorFlow.
test-image: $(VENV)/.dev
	TEST_IMAGE_EXTRAS='$(EXTRAS)' $(BIN)/pytest -m image --capture=no tests/image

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
	$(BIN)/python -m benchmarks.start
	$(BIN)/python -m benchmarks.worker
	$(BIN)/python -m benchmarks.checks
	$(BIN)/python -m benchmarks.fairness

# The manual's figures, from the folder of research records that docs/models.md describes.
figures: $(VENV)/.dev
	$(INSTALL) --editable '.[figures]'
	$(BIN)/python docs/figures/draw.py $(DATA)

# Record this checkout as a release, which `make test` then holds all later code to.
release-fixture: $(VENV)/.dev
	$(BIN)/python -m tests.release.record

# Pin every dependency for all of Python's versions and platforms, and check that each that the README names has its
# wheels. Pins stay as they are unless told: ARGS='--upgrade-package fastapi'. No registry's address is recorded.
constraints: $(UV)
	printf '%s\n' $(H5PY_BY_PYTHON) | $(RESOLVE) --universal --python-version $(firstword $(PYTHON_VERSIONS)) \
		--overrides - --output-file constraints.txt $(ARGS)
	@for version in $(PYTHON_VERSIONS); do for platform in $(PLATFORMS); do \
		echo "Python $$version on $$platform"; \
		MACOSX_DEPLOYMENT_TARGET=$(MIN_MACOS) $(RESOLVE) --constraint constraints.txt --only-binary :all: \
			--python-version $$version --python-platform $$platform > /dev/null || exit 1; \
	done; done

$(UV):
	$(PYTHON) -m venv build/uv
	build/uv/bin/python -m pip install --quiet uv

# The example's generator needs an older typer than Glycast's, so it has an environment of its own.
build/example/.installed: examples/requirements.txt
	$(PYTHON) -m venv build/example
	build/example/bin/python -m pip install --quiet --requirement $<
	@touch $@

build/typescript/.installed: tests/typescript/package.json tests/typescript/package-lock.json
	mkdir -p $(@D)
	cp $^ $(@D)
	cd $(@D) && npm ci --ignore-scripts --no-audit --no-fund
	@touch $@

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
