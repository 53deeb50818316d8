# Each target sets up what it needs in .venv. Python 3.11 or later: make PYTHON=python3.12
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

# The tests use a small part of what they install. Its bytecode is written on first use, and shared.
.venv/has-dev: INSTALL += --no-compile
export PYTHONDONTWRITEBYTECODE :=

# The test bed's S3 servers come from conda-forge, unless they are on the PATH already.
STORES := .venv/stores
export PATH := $(PATH):$(CURDIR)/$(STORES)/bin

.PHONY: demo test test-slow testbed stores lint benchmarks notebooks

demo: .venv/has-core
	$(BIN)/backtest demo

# Idle BLAS threads spin, on the core that the other test process needs.
PYTEST := OPENBLAS_NUM_THREADS=1 DASK_CONFIG='$(CURDIR)/tests/dask.yaml' \
	$(BIN)/pytest --numprocesses 2 --dist loadfile --durations 5

test: .venv/has-dev
	$(BIN)/python -m tests.compile_first
	$(PYTEST) -m 'not slow'

test-slow: .venv/has-dev .venv/kubernetes
	$(BIN)/python -m tests.compile_first
	$(PYTEST) --no-loadscope-reorder -m slow

testbed: .venv/has-dev stores
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.testbed $(CASES)

stores: | $(BIN)/python
	(command -v weed && command -v minio) >/dev/null || \
	  micromamba create --yes --quiet --prefix ./$(STORES) --channel conda-forge seaweedfs minio-server

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: .venv/has-dev
	$(BIN)/python -m benchmarks

notebooks: .venv/has-notebooks
	test -n "$$BACKTEST_RUN" || test -e demo/report.html || $(BIN)/backtest demo
	test -n "$$BACKTEST_RUN" || test -e demo-chains/report.html || $(BIN)/backtest demo --chains
	$(BIN)/jupyter lab --ip 127.0.0.1 notebooks

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.$(if $(filter core,$*),,[$*])'
	touch $@

# Only the operator's schema is read. So it is kept apart, without its dependencies and commands.
.venv/kubernetes: constraints.txt | $(BIN)/python
	$(INSTALL) --no-deps --no-compile --upgrade --target $@ dask-kubernetes
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
