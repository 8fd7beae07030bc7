PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-lowest lint docs bench

demo: .venv/core
	$(BIN)/python examples/tasmania.py

# There is a worker on each core already, so more threads of BLAS would only spin.
test: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal -m "not slow"

test-all: .venv/dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto

# The tests on the lowest versions that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	grep -o '"[a-z][][A-Za-z0-9-]*>=[0-9.]*"' pyproject.toml | tr -d '"' | sed 's/\[.*\]//; s/>=/==/' \
		| grep -v hatchling > .venv/lowest/pins.txt
	.venv/lowest/bin/python -m pip install -q -c .venv/lowest/pins.txt -e ".[all]" hypothesis pytest pytest-xdist
	.venv/lowest/bin/python -m pytest -q -n auto

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy femtaxis

docs: .venv/docs
	$(BIN)/mkdocs build --strict

bench: .venv/bench
	$(BIN)/python benchmarks/run.py $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/core

.venv/docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@ .venv/core

.venv/bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[bench]"
	touch $@ .venv/core
